"""The sensitivity curve: an estimand's bounds and intervals as functions of the level."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.estimation.estimates import Bound, estimate_bound
from kcmc_jax.analysis.estimation.scores import Estimator, Scores
from kcmc_jax.analysis.nuisance.fit import Nuisances
from kcmc_jax.inference.intervals import interval
from kcmc_jax.models import Model

# Scores are kept up to this many values in all, 160 MB, and beyond that are computed again.
_MOST_KEPT = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Curve:
    """An estimand under a model, solved on demand at any level of the model."""

    nuisances: Nuisances
    estimand: Estimand
    estimators: tuple[tuple[Estimator, ...], ...]  # for each functional, one for each repeat
    model: Model
    confidence: float
    _scores: dict[tuple[int, float | None, int], list[Scores]] = field(default_factory=dict)
    _bounds: dict[tuple[float | None, int], Bound] = field(default_factory=dict)

    @property
    def data(self) -> Data:
        return self.nuisances.data

    @property
    def first(self) -> Estimator:
        """The estimator of the first functional on the first repeat."""
        return self.estimators[0][0]

    @property
    def parameter(self) -> str | None:
        """What the level is: "Gamma", "budget", or None for a model that has none."""
        box, divergence = self.model.box, self.model.divergence
        if divergence is not None and (
            box is None or box.level is None or np.ndim(divergence.budget)
        ):
            return "budget"
        return None if self.model.level is None else "Gamma"

    @property
    def levels(self) -> list[float | None]:
        if self.model.level is None:
            return [None]
        return np.atleast_1d(np.asarray(self.model.level, float)).tolist()

    @property
    def limits(self) -> tuple[float, float]:
        """The values that the estimand can take, given the range of the outcome."""
        low, high = float(self.data.outcome.min()), float(self.data.outcome.max())
        is_rate = self.data.has_binary_outcome and (low, high) == (0, 1)
        if self.first.equivariant or is_rate or low == high:
            return self.estimand._range(low, high)
        return self.estimand._range(-math.inf, math.inf)

    def at(self, level: float | None) -> Model:
        return self.model if level is None else self.model.with_level(np.float64(level))

    def where(self, levels: Iterable[float | None]) -> str:
        """The levels as the end of a sentence, such as " at Gamma = 2, 3"."""
        if self.parameter is None:
            return ""
        return f" at {self.parameter} = " + ", ".join(f"{x:g}" for x in dict.fromkeys(levels))

    def scores(self, functional: int, level: float | None, sign: int) -> list[Scores]:
        """Each repeat's scores of one side of a functional's bound. Sign 0 is the estimate."""
        if (kept := self._scores.get((functional, level, sign))) is not None:
            return kept
        with jax.enable_x64(True):
            scores = [
                estimator.score_bound(self.at(level), sign) if sign else estimator.score_estimate()
                for estimator in self.estimators[functional]
            ]
        is_reported = not sign or level in self.levels
        if is_reported and (len(self._scores) + 1) * len(scores) * len(self.data) <= _MOST_KEPT:
            self._scores[functional, level, sign] = scores
        return scores

    def raw_bound(self, level: float | None, sign: int) -> Bound:
        """One side as estimated, before it is held to its limits. Sign 0 is the estimate."""
        if (level, sign) not in self._bounds:
            self._bounds[level, sign] = estimate_bound(
                self.estimand, self.data, lambda k, side: self.scores(k, level, side), sign
            )
        return self._bounds[level, sign]

    @property
    def raw_estimate(self) -> Bound:
        return self.raw_bound(None, 0)

    @property
    def estimate(self) -> float:
        return float(np.clip(self.raw_estimate.value, *self.limits))

    def bound(self, level: float | None, sign: int) -> float:
        """One side, held between the estimate and the limit on that side."""
        return float(np.clip(self.raw_bound(level, sign).value, *self._span(sign)))

    def interval(self, level: float | None, sign: int) -> float:
        """The outer end of the two-sided interval around one side."""
        raw = self.raw_bound(level, sign)
        center = self.bound(level, sign) - sign * raw.optimism
        low, high = interval(center, raw.standard_error, self.confidence, raw.freedom)
        return float(np.clip(low if sign == 1 else high, *self._span(sign)))

    def _span(self, sign: int) -> tuple[float, float]:
        low, high = self.limits
        return (low, self.estimate) if sign == 1 else (self.estimate, high)
