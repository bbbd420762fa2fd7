"""The sensitivity curve: an estimand's bounds and intervals as functions of the level."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Functional
from kcmc_jax.analysis.estimands.base import Combine, Which
from kcmc_jax.analysis.estimands.scales import LINEAR
from kcmc_jax.analysis.estimation.ends import Bound, Ends, Side
from kcmc_jax.analysis.estimation.estimates import estimate_bound
from kcmc_jax.analysis.estimation.outcome_weights import OutcomeWeights
from kcmc_jax.analysis.estimation.rare_events import RareEvents
from kcmc_jax.analysis.estimation.scores import Estimator, Scores
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.models import Model
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.threads import fitting_context, parallel_map

# Scores are kept up to this many rows in all, 320 MB, and beyond that are computed again.
_MOST_KEPT = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Curve:
    """An estimand under a model, solved on demand at any level of the model."""

    sample: Sample
    nuisances: Nuisances
    estimand: Estimand
    estimators: tuple[tuple[Estimator, ...], ...]  # for each functional, one for each repeat
    model: Model
    confidence: float
    n_jobs: int | None
    _whole: "Curve | None" = None  # the curve whose scores this one averages over fewer rows
    _scores: dict[tuple[Which, float | None, int], list[Scores]] = field(default_factory=dict)
    _bounds: dict[tuple[float | None, int], Bound] = field(default_factory=dict)

    @property
    def data(self) -> Data:
        return self.sample.data

    @property
    def name(self) -> str:
        return self.estimand._name(self.sample) + self.sample.population.phrase

    @property
    def first(self) -> Estimator:
        """The estimator of the first functional on the first repeat."""
        return self.estimators[0][0]

    @property
    def parameter(self) -> str | None:
        """What the level is: "Gamma", "budget", or None for a model that has none."""
        box = self.model.box
        divergence = self.model.divergence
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
        low, high = self.sample.outcome.range
        is_rate = self.sample.outcome.is_binary and (low, high) == (0, 1)
        if self.first.equivariant or is_rate or low == high:
            return self.estimand._range(low, high)
        return self.estimand._range(-math.inf, math.inf)

    def at(self, level: float | None) -> Model:
        if level is None:
            return self.model
        return self._at_levels.get(level) or self.model.with_level(np.float64(level))

    @cached_property
    def _at_levels(self) -> dict[float, Model]:
        """The model at each of its own levels, since to build one takes a part of a small solve."""
        return {x: self.model.with_level(np.float64(x)) for x in self.levels if x is not None}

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
        movable = [each.target for each in self.functionals if each.target.any()]
        shared = any((a * b).any() for a, b in combinations(movable, 2))
        return len(movable) < 2 or not (shared or self.model.divergence is not None)

    @property
    def is_sharpened(self) -> bool:
        can_combine = self.estimand._can_sharpen and isinstance(self.data, DiscreteData)
        return can_combine and not self.is_separable

    def within(self, members: np.ndarray, nuisances: Nuisances) -> "Curve":
        """The curve of some rows, chosen by their covariates, under weights that suit those rows.

        Under a box an augmented score is a valid bound at each x, so the scores are only weighted
        and averaged anew. Otherwise, or if the group changes the outcome, it is all solved again.
        """
        sample = self.sample.within(members)
        estimators = []
        for repeats in self.estimators:
            functional = repeats[0].functional.within(members)
            pairs = zip(repeats, nuisances.repeats, strict=True)
            estimators.append(
                tuple(replace(x.for_functional(sample, functional), repeat=at) for x, at in pairs)
            )
        is_local = self.first.doubly_robust and self.model.divergence is None
        return replace(
            self,
            sample=sample,
            nuisances=nuisances,
            estimators=tuple(estimators),
            _whole=self if is_local and sample.outcome is self.sample.outcome else None,
            _scores={},
            _bounds={},
        )

    def without_scores(self) -> "Curve":
        """The same curve, which remembers its bounds but would solve again for their scores."""
        return replace(self, _scores={})

    def scores(self, which: Which, level: float | None, sign: int) -> list[Scores]:
        """Each repeat's scores of one side of a functional's bound. Sign 0 is the estimate."""
        if self._whole is not None:
            members = self.sample.population.members
            whole = self._whole.scores(which, level, sign)
            before = self._whole.nuisances.weighting.used
            moved = map(Scores.reweighted, whole, before, self.nuisances.weighting.used)
            return [replace(x, values=x.values * members, top_share=0.0) for x in moved]
        level = level if sign else None
        if (kept := self._scores.get((which, level, sign))) is not None:
            return kept

        def score(estimator: Estimator) -> Scores:
            return (
                estimator.score_bound(self.at(level), sign) if sign else estimator.score_estimate()
            )

        with fitting_context(self.n_jobs):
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
            if self.is_sharpened:
                return self.mean_scores(which, level, side)
            return self.sample.outcome.values  # any will do, since only the request counts

        combine: Combine = self.estimand._estimate
        if self.is_sharpened:
            combine = self.estimand._sharpened(self.sample, score, sign)
            asked.clear()
        combine(self.sample, score, sign)
        solves = [(self._estimators_of(which)[0], side) for which, side in asked]
        if len(solves) > 1 and not self.is_separable:
            raise ValueError(
                "The two means are bounded apart here, so no one set of weights gives the bound."
            )
        with fitting_context(self.n_jobs):
            found = [estimator.weights(self.at(level), side) for estimator, side in solves]
        return np.select(
            [estimator.functional.target != 0 for estimator, _ in solves], found, found[0]
        )

    @property
    def outcome_weights(self) -> OutcomeWeights:
        return OutcomeWeights(self.sample, self.estimand, self.functionals)

    def linearized(self) -> np.ndarray:
        """The (n, K) weights on the arms whose functional moves as the estimate does."""
        sample = self.sample
        step = 1e-3 * sample.outcome.scale
        shift = step * sample.population.weight / sample.mean(sample.population.weight)

        def estimate(moved: int | None) -> float:
            def score(which: Which, sign: int) -> np.ndarray:
                scores = self.mean_scores(which, None, 0)
                return scores + shift if which == moved else scores

            return self.estimand._estimate(sample, score, 0).value

        slopes = [(estimate(k) - estimate(None)) / step for k in range(len(self.estimators))]
        slopes = [slope if math.isfinite(slope) else 0 for slope in slopes]
        return np.tensordot(slopes, [each.by_arm for each in self.functionals], 1)

    @property
    def raw_estimate(self) -> Bound:
        return self.raw_bound(None, 0)

    @property
    def estimate(self) -> float:
        return self._ends.estimate

    def bound(self, level: float | None, sign: int) -> float:
        own = self._ends.bound(self.raw_bound(level, sign), sign)
        return self._in_line(own, level, sign, self.estimate, self._side(sign).bound)

    def interval(self, level: float | None, sign: int) -> float:
        own = self._ends.interval(self._widened(level, sign), sign)
        innermost = self._ends.interval(self._unconfounded(sign), sign)
        return self._in_line(own, level, sign, innermost, self._side(sign).interval)

    def was_nested(self, level: float | None, sign: int) -> bool:
        """Whether more than rounding was added to an interval, to hold those of lower levels."""
        own = self._ends.interval(self._widened(level, sign), sign)
        return sign * own > sign * self.interval(level, sign) + self.rounding

    @property
    def rounding(self) -> float:
        return 1e-6 * self.raw_estimate.standard_error

    def ends(self, level: float | None) -> list[float]:
        """The interval's lower end, the two bounds, and the interval's upper end."""
        return [
            self.interval(level, 1),
            self.bound(level, 1),
            self.bound(level, -1),
            self.interval(level, -1),
        ]

    def fields(self) -> dict[str, Any]:
        """The numbers that a result shows, under their names."""
        sides = {sign: self._side(sign) for sign in SIDES.values()}
        return self._ends.fields(sides) | {"levels": np.array(self.levels, float)}

    def _side(self, sign: int) -> Side:
        """One side at the model's own levels."""
        if sign not in self._sides:
            raws = [self._widened(level, sign) for level in self.levels]
            levels = np.array(self.levels, float)
            self._sides[sign] = self._ends.nested(self._unconfounded(sign), raws, levels, sign)
        return self._sides[sign]

    @cached_property
    def _sides(self) -> dict[int, Side]:
        return {}

    def _in_line(
        self, end: float, level: float | None, sign: int, innermost: float, shown: np.ndarray
    ) -> float:
        """An end at any level, held between those `shown` at the levels on either side of it."""
        if level is None:
            return float(shown[0])
        levels = np.array(self.levels)
        inner = np.min(sign * shown[levels <= level], initial=sign * innermost)
        outer = np.max(sign * shown[levels >= level], initial=-np.inf)
        return float(sign * np.clip(sign * end, outer, inner))

    def _widened(self, level: float | None, sign: int) -> Bound:
        """A raw bound, with what rare events add to its interval."""
        shortfall = self._rare_events.shortfall(self.at(level), sign, self.confidence)
        return replace(self.raw_bound(level, sign), shortfall=shortfall)

    def _unconfounded(self, sign: int) -> Bound:
        """The estimate, with what they add to one end of its interval."""
        shortfall = self._rare_events.shortfall(None, sign, self.confidence)
        return replace(self.raw_estimate, shortfall=shortfall)

    @cached_property
    def _rare_events(self) -> RareEvents:
        known_weight = self.sample.outcome.known_weight
        return RareEvents(self.outcome_weights, self.nuisances.weighting, known_weight)

    @cached_property
    def _ends(self) -> Ends:
        return Ends(
            raw_estimate=self.raw_estimate,
            limits=self.limits,
            confidence=self.confidence,
            scale=self.estimand._scale,
            corrects_skewness=self.first.corrects_skewness and self.estimand._scale is LINEAR,
        )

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

        return estimate_bound(self.estimand, self.sample, score, sign, self.is_sharpened)

    def _estimators_of(self, which: Which) -> Sequence[Estimator]:
        if isinstance(which, int):
            return self.estimators[which]
        functional = Functional.combining(self.sample, self.functionals, which)
        widest = max(self.estimators, key=lambda repeats: repeats[0].basis.widths.max(initial=0))
        return [estimator.for_functional(self.sample, functional) for estimator in widest]
