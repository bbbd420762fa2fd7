"""The sensitivity curve: an estimand's bounds and intervals as functions of the level."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.estimands import Estimand, Functional
from kcmc_jax.analysis.estimands.base import Combine, Which
from kcmc_jax.analysis.estimands.scales import LINEAR
from kcmc_jax.analysis.estimation.estimates import Bound, estimate_bound
from kcmc_jax.analysis.estimation.scores import Estimator, Scores
from kcmc_jax.analysis.nuisance.fit import Nuisances
from kcmc_jax.inference.intervals import interval
from kcmc_jax.models import Model
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.threads import fitting_context, parallel_map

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
    _whole: "Curve | None" = None  # the curve whose scores this one averages over fewer rows
    _scores: dict[tuple[Which, float | None, int], list[Scores]] = field(default_factory=dict)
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

    @property
    def functionals(self) -> list[Functional]:
        return [repeats[0].functional for repeats in self.estimators]

    @cached_property
    def is_separable(self) -> bool:
        """Whether the functionals' worst cases can all hold at once.

        They cannot if they share a divergence's budget, or an action on some row.
        """
        shared = any((a.target * b.target).any() for a, b in combinations(self.functionals, 2))
        return len(self.estimators) == 1 or not (shared or self.model.divergence is not None)

    @property
    def is_sharpened(self) -> bool:
        can_combine = self.estimand._can_sharpen and isinstance(self.data, DiscreteData)
        return can_combine and not self.is_separable

    def within(self, members: np.ndarray) -> "Curve":
        """The curve of some rows, which must be chosen by their covariates.

        Under a box an augmented score is a valid bound at each x, so the scores are only averaged
        anew. Otherwise the dual is solved again, on the same nuisances.
        """
        data, estimators = replace(self.data, subgroup=self.data.subgroup & members), []
        for repeats in self.estimators:
            functional = repeats[0].functional.within(members)
            estimators.append(tuple(each.for_functional(data, functional) for each in repeats))
        return replace(
            self,
            nuisances=replace(self.nuisances, data=data),
            estimators=tuple(estimators),
            _whole=self if self.first.doubly_robust and self.model.divergence is None else None,
            _scores={},
            _bounds={},
        )

    def scores(self, which: Which, level: float | None, sign: int) -> list[Scores]:
        """Each repeat's scores of one side of a functional's bound. Sign 0 is the estimate."""
        if self._whole is not None:
            whole, members = self._whole.scores(which, level, sign), self.data.subgroup
            return [replace(x, values=x.values * members, top_share=0.0) for x in whole]
        level = level if sign else None
        if (kept := self._scores.get((which, level, sign))) is not None:
            return kept

        def score(estimator: Estimator) -> Scores:
            return (
                estimator.score_bound(self.at(level), sign) if sign else estimator.score_estimate()
            )

        with fitting_context():
            scores = parallel_map(score, self._estimators_of(which))
        is_reported = not sign or level in self.levels
        if is_reported and (len(self._scores) + 1) * len(scores) * len(self.data) <= _MOST_KEPT:
            self._scores[which, level, sign] = scores
        return scores

    def mean_scores(self, which: Which, level: float | None, sign: int) -> np.ndarray:
        return np.mean([scores.values for scores in self.scores(which, level, sign)], axis=0)

    def raw_bound(self, level: float | None, sign: int) -> Bound:
        """One side as estimated, before it is held to its limits. Sign 0 is the estimate."""
        if (level, sign) not in self._bounds:
            self._bounds[level, sign] = self._estimate(level, sign)[0]
        return self._bounds[level, sign]

    def influence(self, level: float | None, sign: int) -> np.ndarray:
        self._bounds[level, sign], influence = self._estimate(level, sign)
        return influence

    def weights(self, level: float | None, sign: int) -> np.ndarray:
        """The first repeat's worst-case weights, from the solves that give this side."""
        asked: list[tuple[Which, int]] = []

        def score(which: Which, side: int) -> np.ndarray:
            asked.append((which, side))
            return self.mean_scores(which, level, side) if self.is_sharpened else self.data.outcome

        combine: Combine = self.estimand._estimate
        if self.is_sharpened:
            combine = self.estimand._sharpened(self.data, score, sign)
            asked.clear()
        combine(self.data, score, sign)
        solves = [(self._estimators_of(which)[0], side) for which, side in asked]
        if len(solves) > 1 and not self.is_separable:
            raise ValueError(
                "The two means are bounded apart here, so no one set of weights gives the bound."
            )
        with fitting_context():
            found = [estimator.weights(self.at(level), side) for estimator, side in solves]
        return np.select(
            [estimator.functional.target != 0 for estimator, _ in solves], found, found[0]
        )

    def linearized(self) -> np.ndarray:
        """The (n, K) weights on the arms whose functional moves as the estimate does."""
        data, step = self.data, 1e-3 * self.data.outcome_unit[1]

        def estimate(moved: int | None) -> float:
            def score(which: Which, sign: int) -> np.ndarray:
                shift = step * data.subgroup / data.mean(data.subgroup) if which == moved else 0
                return self.mean_scores(which, None, 0) + shift

            return self.estimand._estimate(data, score, 0).value

        slopes = [(estimate(k) - estimate(None)) / step for k in range(len(self.estimators))]
        slopes = [slope if math.isfinite(slope) else 0 for slope in slopes]
        return np.tensordot(slopes, [each.by_arm for each in self.functionals], 1)

    @property
    def raw_estimate(self) -> Bound:
        return self.raw_bound(None, 0)

    @property
    def estimate(self) -> float:
        return float(np.clip(self.raw_estimate.value, *self.limits))

    def bound(self, level: float | None, sign: int) -> float:
        """One side, held between the estimate and the limit on that side."""
        return float(np.clip(self.raw_bound(level, sign).value, *self._span(sign)))

    def interval(self, level: float | None, sign: int, confidence: float | None = None) -> float:
        """The outer end of the two-sided interval around one side."""
        raw = self.raw_bound(level, sign)
        is_skewed = self.first.corrects_skewness and self.estimand._scale is LINEAR
        shape = raw.freedom, -sign * raw.skewness * is_skewed
        reach = interval(raw.optimism, raw.standard_error, confidence or self.confidence, *shape)[1]
        end = self.estimand._scale.move(self.bound(level, sign), -sign * float(reach))
        return float(np.clip(end, *self._span(sign)))

    def ends(self, level: float | None) -> list[float]:
        """The interval's lower end, the two bounds, and the interval's upper end."""
        return [
            self.interval(level, 1),
            self.bound(level, 1),
            self.bound(level, -1),
            self.interval(level, -1),
        ]

    def values(self) -> dict[str, Any]:
        """The numbers that a result shows, under the names of its fields."""
        found: dict[str, Any] = {
            "estimate": self.estimate,
            "standard_error": self.raw_estimate.standard_error,
        }
        for side, sign in SIDES.items():
            found[side] = np.array([self.bound(x, sign) for x in self.levels])
            found[f"{side}_ci"] = np.array([self.interval(x, sign) for x in self.levels])
            found[f"{side}_se"] = np.array(
                [self.raw_bound(x, sign).standard_error for x in self.levels]
            )
        return found

    def level_or_largest(self, level: float | None) -> float | None:
        """A level that the user asked for, or else the largest of the model's own."""
        if self.parameter is None:
            if level is not None:
                raise ValueError("A Box has no level; leave level out.")
            return None
        if level is not None and np.ndim(level):
            raise ValueError(f"level must be one number, not {level!r}.")
        return float(np.max(self.at(level).level))

    def _estimate(self, level: float | None, sign: int) -> tuple[Bound, np.ndarray]:
        def score(which: Which, side: int) -> list[Scores]:
            return self.scores(which, level, side)

        return estimate_bound(self.estimand, self.data, score, sign, self.is_sharpened)

    def _estimators_of(self, which: Which) -> Sequence[Estimator]:
        if isinstance(which, int):
            return self.estimators[which]
        assert isinstance(self.data, DiscreteData)
        functional = Functional.combining(self.data, self.functionals, which)
        widest = max(self.estimators, key=lambda repeats: repeats[0].basis.widths.max(initial=0))
        return [estimator.for_functional(self.data, functional) for estimator in widest]

    def _span(self, sign: int) -> tuple[float, float]:
        low, high = self.limits
        return (low, self.estimate) if sign == 1 else (self.estimate, high)
