"""Outcomes that are made of a censored time: the risk by a horizon, and the restricted mean."""

import abc
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from kcmc_jax.analysis.outcomes.base import Outcome, OutcomeFit
from kcmc_jax.analysis.outcomes.incidence import Ending, Incidence
from kcmc_jax.analysis.outcomes.measured import Measured
from kcmc_jax.analysis.outcomes.predictions import Predictions
from kcmc_jax.intake import Data
from kcmc_jax.learners import CrossFit, CrossFitter, DefaultLearner, HazardFit, Learner
from kcmc_jax.learners.hazards import PiecewiseHazard, RiskSets, Spells
from kcmc_jax.support.threads import MOST_SHARED_ROWS, parallel_map

# A coefficient, and an indicator of the event by some time: its fitted chances (K, n), and its
# pseudo-values (n,).
Term = tuple[float, np.ndarray, np.ndarray]

_NAMES = {
    Ending.EVENT: "hazard",
    Ending.COMPETING: "competing hazard",
    Ending.CENSORED: "censoring",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class CensoredFit(OutcomeFit):
    """The hazards on each repeat, and the fits that were tried for each."""

    incidences: list[Incidence]
    tried: dict[str, tuple[Learner, ...]]

    @property
    def learners(self) -> dict[str, tuple[Learner, ...]]:
        return self.tried


@dataclass(frozen=True, kw_only=True, eq=False)
class Censored(Outcome):
    """An `origin` plus a sum of `terms`, each a multiple of having had the event by some time.

    Its `values` are what was seen, as if no event followed a censoring. They serve the checks and
    the counts of events, and no mean is taken of them.
    """

    fits_all_arms: ClassVar[bool] = True

    time: np.ndarray
    ending: np.ndarray  # an `Ending` for each row
    horizon: float
    unit: str  # " days" for a duration, and otherwise empty
    arguments: dict[str, Any]  # of its `TimeToEvent`, as plain JSON
    event_name: str
    competing_names: str  # those of the other causes; empty if there are none
    fitted: CensoredFit | None = None

    @property
    @abc.abstractmethod
    def origin(self) -> float:
        """Its value for a row without the event."""

    @abc.abstractmethod
    def terms(self, incidence: Incidence) -> Iterator[Term]:
        """Their coefficients all have one sign."""

    @abc.abstractmethod
    def unadjusted(self, rows: np.ndarray) -> float:
        """Its mean on the marked rows, as if censoring depended on nothing."""

    @abc.abstractmethod
    def _described(self) -> str: ...

    @abc.abstractmethod
    def _seen(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _predicted(self, incidence: Incidence) -> Predictions: ...

    @property
    def is_bounded(self) -> bool:
        return True

    @property
    def has_event(self) -> np.ndarray:
        """The rows that were seen to have the event by the horizon."""
        return (self.ending == Ending.EVENT) & (self.time <= self.horizon)

    @property
    def is_lost(self) -> np.ndarray:
        """The rows that were censored before the horizon."""
        return (self.ending == Ending.CENSORED) & (self.time < self.horizon)

    @property
    def incidences(self) -> list[Incidence]:
        assert self.fitted is not None
        return self.fitted.incidences

    @cached_property
    def known_weight(self) -> np.ndarray:
        return np.mean([each.known_weight for each in self.incidences], axis=0)

    @property
    def key(self) -> tuple[Any, ...]:
        return type(self), self.time, self.ending, self.horizon

    @property
    def record(self) -> dict[str, Any]:
        return {"outcome": self.name, **self.arguments, "horizon": self.horizon}

    def at(self, horizon: float) -> Self:
        """The same kind of outcome at another horizon, with the same fit."""
        moved = replace(self, horizon=horizon)
        return replace(moved, name=moved._described(), values=moved._seen())

    def spells(self, ending: Ending) -> Spells:
        until = self.horizon
        if ending == Ending.CENSORED:  # a row that is censored at the horizon was followed to it
            until = float(np.nextafter(until, -np.inf))
        ended = self.ending == ending
        return Spells(time=self.time, ended=ended, left_first=self.ending < ending, horizon=until)

    def _crude_steps(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times up to the horizon, and the rise at each of Aalen and Johansen's incidence."""
        times, place = np.unique(self.time[rows], return_inverse=True)
        weight = self.design.weight[rows]
        at_risk = np.cumsum(np.bincount(place, weight)[::-1])[::-1]
        events = np.bincount(place, weight * (self.ending[rows] == Ending.EVENT))
        endings = np.bincount(place, weight * (self.ending[rows] != Ending.CENSORED))
        lasting = np.cumprod(np.r_[1, 1 - endings / at_risk])[:-1]
        inside = times <= self.horizon
        return times[inside], (lasting * events / at_risk)[inside]

    def when(self, time: float) -> str:
        return f"{time:.10g}{self.unit}"

    def after(self, fit: OutcomeFit) -> Self:
        assert isinstance(fit, CensoredFit)
        return replace(self, fitted=fit)

    def among(self, data: Data, members: np.ndarray) -> Self:
        """A group gets its own baselines, since no covariate need tell how it was censored."""
        if self.fitted is None or members.all():
            return self
        risk_sets = {ending: RiskSets(data, self.spells(ending), members) for ending in Ending}

        def rebased(hazard: Any, ending: Ending) -> Any:
            is_ours = isinstance(hazard, PiecewiseHazard)
            return risk_sets[ending].rebased(hazard) if is_ours else hazard

        incidences = [
            replace(
                each,
                event=rebased(each.event, Ending.EVENT),
                competing=rebased(each.competing, Ending.COMPETING),
                censoring=rebased(each.censoring, Ending.CENSORED),
            )
            for each in self.incidences
        ]
        return self.after(replace(self.fitted, incidences=incidences))

    @property
    def finest_values(self) -> np.ndarray:
        return self.time

    @property
    def recorded(self) -> tuple[Outcome, ...]:
        columns = {"time": self.time, "event": 1.0 * (self.ending == Ending.EVENT)}
        shared: dict[str, Any] = {"observed": self.observed, "design": self.design}
        return self, *(
            Measured(name=str(self.arguments[role]), values=values, **shared)
            for role, values in columns.items()
        )

    def pseudo_values(self, sign: int = 0) -> np.ndarray:
        return self._pseudo_values

    @cached_property
    def _pseudo_values(self) -> np.ndarray:
        terms = (x * values for each in self.incidences for x, _, values in self.terms(each))
        return self.origin + sum(terms, np.zeros(len(self.time))) / len(self.incidences)

    def fit(
        self, learner: CrossFitter, default: DefaultLearner, arms: np.ndarray, thorough: bool
    ) -> CensoredFit:
        fits = self._fit_hazards(learner, default)
        incidences = []
        for repeat, censoring in enumerate(fits[Ending.CENSORED].hazards):
            assert isinstance(censoring, PiecewiseHazard)
            competing = fits.get(Ending.COMPETING)
            incidences.append(
                Incidence(
                    time=self.time,
                    ending=self.ending,
                    arm=default.data.arm,
                    horizon=self.horizon,
                    event=fits[Ending.EVENT].hazards[repeat],
                    competing=None if competing is None else competing.hazards[repeat],
                    censoring=censoring,
                )
            )
        event = fits[Ending.EVENT]
        return CensoredFit(
            predictions=list(map(self._predicted, incidences)),
            at_doses=None,
            regression=CrossFit(means=[], parameters=event.parameters, importance=event.importance),
            incidences=incidences,
            tried={_NAMES[ending]: fit.learners for ending, fit in fits.items()},
        )

    def _fit_hazards(
        self, learner: CrossFitter, default: DefaultLearner
    ) -> dict[Ending, HazardFit]:
        """A user's model is of the event of interest alone, as a fitted one can only be."""

        def fit(ending: Ending) -> HazardFit:
            fitter = learner if ending == Ending.EVENT else default
            return fitter.predict_hazard(self.spells(ending))

        endings = [x for x in Ending if x != Ending.COMPETING or self.competing_names]
        share = isinstance(learner, DefaultLearner) and len(self.time) <= MOST_SHARED_ROWS
        return dict(zip(endings, parallel_map(fit, endings, share), strict=True))


@dataclass(frozen=True, kw_only=True, eq=False)
class Risk(Censored):
    """Whether the event came by the horizon."""

    @property
    def origin(self) -> float:
        return 0.0

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def terms(self, incidence: Incidence) -> Iterator[Term]:
        yield 1.0, incidence.last.risk, incidence.last.pseudo_values

    def unadjusted(self, rows: np.ndarray) -> float:
        return float(self._crude_steps(rows)[1].sum())

    def _described(self) -> str:
        return f"risk of {self.event_name} by {self.when(self.horizon)}"

    def _seen(self) -> np.ndarray:
        return 1.0 * self.has_event

    def _predicted(self, incidence: Incidence) -> Predictions:
        rate = incidence.last.risk.T
        return Predictions(self.standardize(rate), None, rate)


@dataclass(frozen=True, kw_only=True, eq=False)
class RestrictedMean(Censored):
    """The time without the event, up to the horizon."""

    @property
    def origin(self) -> float:
        return self.horizon

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, self.horizon

    @cached_property
    def is_binary(self) -> bool:
        return False

    def terms(self, incidence: Incidence) -> Iterator[Term]:
        return ((-length, risk, values) for length, risk, values in incidence.stretches())

    def unadjusted(self, rows: np.ndarray) -> float:
        times, rises = self._crude_steps(rows)
        return float(self.horizon - rises @ (self.horizon - times))

    def _described(self) -> str:
        return f"time free of {self.event_name} up to {self.when(self.horizon)}"

    def _seen(self) -> np.ndarray:
        return np.where(self.has_event, self.time, self.horizon)

    def _predicted(self, incidence: Incidence) -> Predictions:
        """The moments are of the share of the horizon that is lost to the event."""
        lost: Any = 0.0
        square: Any = 0.0
        left = 1.0
        for length, risk, _ in incidence.stretches():
            share = length / self.horizon
            lost += share * risk
            square += share * (2 * left - share) * risk
            left -= share
        mean = self.standardize(self.horizon * (1 - lost.T))
        spread = self.horizon / self.scale * np.sqrt(np.maximum(square - lost**2, 0)).T
        return Predictions(mean, spread, None)
