"""The one path from estimated bounds to the numbers that a result shows.

Whatever indexes a result, be it a level, a group, a policy or a dose, its bounds are held to their
limits and given intervals here. A `Bound` holds one number in each field, or an array of them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.estimands.scales import LINEAR, Scale
from kcmc_jax.inference.intervals import interval
from kcmc_jax.intake import SampleDesign
from kcmc_jax.support.checks import SIDES

Numbers = Any  # a float, or an array with one entry for each point of a curve


@dataclass(frozen=True, kw_only=True)
class Bound:
    """One side's bound as estimated, before it is held to the estimand's range."""

    value: Numbers
    standard_error: Numbers
    freedom: Numbers  # the degrees of freedom of Student's t
    skewness: Numbers = 0.0
    optimism: Numbers = 0.0  # the remaining in-sample optimism of `value`
    top_share: float = 0.0  # the share of its distance from the estimate that `TOP_ROWS` rows carry
    failure: str | None = None  # why a solve did not converge
    shortfall: Numbers = 0.0  # the squared reach that rare events add to its interval

    @classmethod
    def of(
        cls,
        value: float,
        influence: np.ndarray,
        design: SampleDesign,
        by_repeat: Sequence[float],
        units: float,
    ) -> Self:
        """A value that rests on so many effective `units`, and varies so over the repeats."""
        error = math.hypot(design.standard_error(influence), _error_of_mean(by_repeat))
        return cls(
            value=value,
            standard_error=error if math.isfinite(value) else math.inf,
            freedom=float(min(design.degrees_of_freedom(influence), max(units - 1, 1))),
        )

    @classmethod
    def along(cls, points: Sequence["Bound"], failure: str | None = None) -> Self:
        """The bounds at several points as one curve."""
        names = "value", "standard_error", "freedom", "skewness", "optimism", "shortfall"
        arrays: dict[str, Any] = {x: np.array([getattr(at, x) for at in points]) for x in names}
        return cls(failure=failure, **arrays)

    def reach(self, confidence: float, skewness: Numbers = 0.0) -> Numbers:
        """How far beyond this side its two-sided interval ends, given the skewness that way."""
        margin = interval(0.0, self.standard_error, confidence, self.freedom, skewness)[1]
        if np.any(self.shortfall):
            margin = np.hypot(margin, np.sqrt(self.shortfall))
        return self.optimism + margin


@dataclass(frozen=True)
class Side:
    """The lower or the upper side of a result, with one entry or row a level."""

    bound: np.ndarray
    interval: np.ndarray
    standard_error: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Ends:
    """The bounds and intervals around one estimate. Sign 1 is the lower side, and −1 the upper."""

    raw_estimate: Bound
    limits: tuple[Numbers, Numbers]  # the values that the estimand can take
    confidence: float
    scale: Scale = LINEAR
    corrects_skewness: bool = False

    @property
    def estimate(self) -> Numbers:
        return _held(self.raw_estimate.value, *self.limits)

    def bound(self, raw: Bound, sign: int) -> Numbers:
        """One side, held between the estimate and the limit on that side."""
        return _held(raw.value, *self._span(sign))

    def interval(self, raw: Bound, sign: int) -> Numbers:
        """The outer end of the two-sided interval around one side."""
        return _held(self._unheld_interval(raw, sign), *self._span(sign))

    def was_held(self, raw: Bound, sign: int) -> bool:
        """Whether more than rounding was cut from a side or from its interval."""
        before = raw.value, self._unheld_interval(raw, sign)
        after = self.bound(raw, sign), self.interval(raw, sign)
        return not np.allclose(before, after, rtol=1e-9, atol=0)

    def nested(
        self, unconfounded: Bound, raws: Sequence[Bound], levels: Numbers, sign: int
    ) -> Side:
        """One side at some levels, where each holds what the lower levels hold.

        The true bounds are nested. Their estimates need not be, and an interval can shrink with
        the level, as where the worst case weights a few events down.
        """
        order = np.argsort(levels, kind="stable")

        def outermost(end: Callable[[Bound, int], Numbers]) -> np.ndarray:
            ends = np.array([end(raw, sign) for raw in (unconfounded, *(raws[k] for k in order))])
            return sign * np.minimum.accumulate(sign * ends)[1:][np.argsort(order)]

        errors = np.array([raw.standard_error for raw in raws])
        return Side(outermost(self.bound), outermost(self.interval), errors)

    def fields(self, sides: Mapping[int, Side]) -> dict[str, Any]:
        """The numbers of a result under their names."""
        found = {"estimate": self.estimate, "standard_error": self.raw_estimate.standard_error}
        for name, sign in SIDES.items():
            found[name] = sides[sign].bound.copy()
            found[f"{name}_ci"] = sides[sign].interval.copy()
            found[f"{name}_se"] = sides[sign].standard_error.copy()
        return found

    def _unheld_interval(self, raw: Bound, sign: int) -> Numbers:
        skewness = -sign * raw.skewness if self.corrects_skewness else 0.0
        step = -sign * _plain(raw.reach(self.confidence, skewness))
        return self.scale.move(self.bound(raw, sign), step)

    def _span(self, sign: int) -> tuple[Numbers, Numbers]:
        low, high = self.limits
        return (low, self.estimate) if sign == 1 else (self.estimate, high)


def _held(values: Numbers, low: Numbers, high: Numbers) -> Numbers:
    return _plain(np.clip(values, low, high))


def _plain(values: Numbers) -> Numbers:
    return values if np.ndim(values) else float(values)


def _error_of_mean(values: Sequence[float]) -> float:
    """How much the mean over the repeats still varies with the splits."""
    if len(set(values)) < 2:
        return 0.0
    if not all(map(math.isfinite, values)):
        return math.inf
    deviations = np.subtract(values, np.mean(values))
    return math.hypot(*deviations) / math.sqrt(len(values) * (len(values) - 1))
