"""A censored time as the user describes it, and the outcomes that are made of it."""

import datetime as dt
import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from kcmc_jax.analysis.outcomes.censored import Censored, RestrictedMean, Risk
from kcmc_jax.analysis.outcomes.endings import EventColumn
from kcmc_jax.analysis.outcomes.sources import OutcomeFamily, OutcomeSource
from kcmc_jax.intake import SampleDesign
from kcmc_jax.support.checks import plain_scalar
from kcmc_jax.tables.columns import Column, in_days
from kcmc_jax.tables.labels import plain_label, quote
from kcmc_jax.tables.parsing import read_labels, read_numbers
from kcmc_jax.tables.table import Table

TimeLike = float | dt.timedelta | np.timedelta64


@dataclass(frozen=True)
class Horizon:
    """A time since follow-up began: in the unit of the table's times, or as a duration in days."""

    value: float
    is_duration: bool = False

    @classmethod
    def of(cls, time: Any, argument: str) -> "Horizon":
        if isinstance(time, np.timedelta64) and np.datetime_data(time.dtype)[0] not in "YM":
            found = cls(float(time / np.timedelta64(1, "D")), True)
        elif isinstance(time, dt.timedelta):
            found = cls(in_days(time), True)
        elif isinstance(time, np.timedelta64 | bool | np.bool_) or not isinstance(
            plain_scalar(time), Real
        ):
            raise TypeError(f"{argument} must be a number, or a duration in days, not {time!r}.")
        else:
            found = cls(float(time))
        if not 0 <= found.value < math.inf:
            raise ValueError(f"{argument} must be finite and not negative, not {time!r}.")
        return found


@dataclass(frozen=True)
class TimeToEvent(OutcomeFamily):
    """A time to an event, which may be censored. Its `risk` and `restricted_mean` are outcomes.

    Censoring is assumed to be independent of the event, given the arm and the covariates. No
    sensitivity model covers a failure of that.

    Args:
        time: the name of the column that holds each row's time from the start of follow-up to its
            event, or to when it was last seen. It is a number or a duration.
        event: the name of the column that says how follow-up ended.
        cause: if that holds several kinds of event, the one of interest. The others compete with
            it, and results are about its cumulative incidence.
        censored: the value of `event` where follow-up ended without any; None if it never did.

    References:
        Dorn, Guo and Kallus (2021), *Doubly-valid/doubly-sharp sensitivity analysis for causal
        inference with unmeasured confounding*, for the bounds; Robins and Rotnitzky (1992),
        *Recovery of information and adjustment for dependent censoring using surrogate markers*.

    Examples:
        >>> death = TimeToEvent("years", "died")
        >>> death.risk(5)
        TimeToEvent(time='years', event='died', cause=None, censored=0).risk(5)
    """

    _not_an_outcome: ClassVar[str] = (
        "A TimeToEvent is no outcome by itself. Pass its risk(t) or its restricted_mean(t), or "
        "give it to survival_curves."
    )

    time: Hashable
    event: Hashable
    _: KW_ONLY
    cause: Any = None
    censored: Any = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.time, Hashable) and isinstance(self.event, Hashable)):
            raise TypeError("TimeToEvent takes the names of two columns, not their values.")
        if self.time == self.event:
            raise ValueError(f"Column {self.time!r} is both the time and the event.")
        for name in ("cause", "censored"):
            if np.ndim(value := getattr(self, name)) or not isinstance(value, Hashable):
                raise TypeError(
                    f"{name} must be one value of the event's column, not {value!r}. Give one "
                    "code to values that mean the same."
                )
        if self.cause is not None and self.cause == self.censored:
            raise ValueError(f"cause and censored are both {self.cause!r}.")

    def risk(self, t: TimeLike) -> "AtHorizon":
        """Return the outcome of having had the event by time `t`, that time included."""
        return AtHorizon(self, Risk, Horizon.of(t, "The time of a risk"))

    def restricted_mean(self, t: TimeLike) -> "AtHorizon":
        """Return the outcome that is the time spent without the event, up to time `t`."""
        horizon = Horizon.of(t, "The time of a restricted mean")
        if horizon.value == 0:
            raise ValueError("The time of a restricted mean must be above 0.")
        return AtHorizon(self, RestrictedMean, horizon)


@dataclass(frozen=True, repr=False)
class AtHorizon(OutcomeSource):
    """A risk or a restricted mean, before any table is read."""

    no_doses: ClassVar[str] = (
        "A TimeToEvent needs a treatment with arms, and does not work with doses, as in "
        "dose_response, Gaussian or learn(std=...). Group the doses into arms."
    )
    no_dropout: ClassVar[str] = "a TimeToEvent needs the time and the event of every row"
    about_gaps: ClassVar[str] = (
        "A row that was lost to follow-up needs the time at which it was last seen, and dropping "
        "such rows biases the result."
    )

    source: TimeToEvent
    kind: type[Censored]
    horizon: Horizon

    @property
    def names(self) -> tuple[Hashable, ...]:
        return self.source.time, self.source.event

    def columns(self, table: Table) -> list[Column]:
        time = table.named(self.source.time, "time", read_numbers)
        event = table.named(self.source.event, "event", read_labels)
        self._check_unit(time)
        self._events(event).check_gaps(time)
        return [time, event]

    def read(self, table: Table, columns: list[Column], design: SampleDesign) -> Censored:
        times, events = columns
        time = table.finite(times)
        table.refuse(time < 0, f"The time, {times.name}, must not be negative", time)
        ending, cause, competing = self._events(events).endings()
        source = self.source
        event = f"{source.event} = {quote(cause)}"
        if cause == 1 and not competing:
            event = str(source.event)
        unit = " days" if times.notation.quantity == "duration" else ""
        arguments = {key: None if x is None else plain_label(x) for key, x in vars(source).items()}
        follow_up = self.kind(
            name=event,
            values=time,
            observed=np.ones(len(time), bool),
            design=design,
            time=time,
            ending=ending,
            horizon=math.inf,
            unit=unit,
            arguments=arguments,
            event_name=event,
            competing_names=competing,
        )
        return follow_up.at(self.horizon.value)

    def __repr__(self) -> str:
        method = "risk" if self.kind is Risk else "restricted_mean"
        days = " days" if self.horizon.is_duration else ""
        return f"{self.source!r}.{method}({self.horizon.value:.10g}{days})"

    def _events(self, column: Column) -> EventColumn:
        return EventColumn(column, self.source.cause, self.source.censored)

    def _check_unit(self, time: Column) -> None:
        quantity = time.notation.quantity
        if time.kind == "boolean":
            raise ValueError(
                f"The time, {time.name}, is true or false. The order is TimeToEvent(time, event)."
            )
        if quantity not in ("number", "duration"):
            raise ValueError(
                f"The time, {time.name}, is a {quantity}. Subtract from it the start of each "
                "row's follow-up."
            )
        if self.horizon.is_duration and quantity != "duration":
            raise ValueError(
                f"A duration was asked for, but the time, {time.name}, holds plain numbers of "
                "unknown unit. Ask for a number in that unit."
            )
