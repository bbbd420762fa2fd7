"""The sensitivity curve of one decision, from the scores of its functionals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Functional
from kcmc_jax.analysis.estimands.base import Combine, Which
from kcmc_jax.analysis.estimands.scales import LINEAR
from kcmc_jax.analysis.estimation.ends import Bound
from kcmc_jax.analysis.estimation.estimates import estimate_bound
from kcmc_jax.analysis.estimation.outcome_weights import OutcomeWeights
from kcmc_jax.analysis.estimation.rare_events import RareEvents
from kcmc_jax.analysis.estimation.scores import Estimator, Scores
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import DiscreteData
from kcmc_jax.models import Model
from kcmc_jax.support.threads import fitting_context, parallel_map

# Scores are kept up to this many rows in all, 320 MB, and beyond that are computed again.
_MOST_KEPT = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Curve(SensitivityCurve):
    """The estimators of an estimand's functionals, and the scores that they have given."""

    nuisances: Nuisances
    estimators: tuple[tuple[Estimator, ...], ...]  # for each functional, one for each repeat
    offers_trim: bool  # as in the `Settings`
    _whole: "Curve | None" = None  # the curve whose scores this one averages over fewer rows
    _scores: dict[tuple[Which, float | None, int], list[Scores]] = field(default_factory=dict)

    @property
    def first(self) -> Estimator:
        """The estimator of the first functional on the first repeat."""
        return self.estimators[0][0]

    @property
    def limits(self) -> tuple[float, float]:
        """The values that the estimand can take, given the range of the outcome."""
        low, high = self.sample.outcome.range
        if self.first.equivariant or self.sample.outcome.is_indicator or low == high:
            return self.estimand._range(low, high)
        return self.estimand._range(-math.inf, math.inf)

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

    def at(self, level: float | None) -> Model:
        return self.estimand._model_of_weights(self.sample, super().at(level))

    def asking(self, estimand: Estimand, nuisances: Nuisances) -> "Curve":
        """The curve of another estimand in the same population, from the same fits and basis."""
        functionals = completed(
            estimand, estimand._functionals(self.sample), self.sample, nuisances
        )
        estimators = tuple(
            tuple(
                replace(estimator.for_functional(self.sample, functional), repeat=repeat)
                for estimator, repeat in zip(self._widest, nuisances.repeats, strict=True)
            )
            for functional in functionals
        )
        return replace(
            self,
            estimand=estimand,
            nuisances=nuisances,
            estimators=estimators,
            _whole=None,
            _scores={},
            _bounds={},
        )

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

    @cached_property
    def _rare_events(self) -> RareEvents:
        known_weight = self.sample.outcome.known_weight
        return RareEvents(self.outcome_weights, self.nuisances.weighting, known_weight)

    def _shortfall(self, model: Model | None, sign: int) -> float:
        return self._rare_events.shortfall(model, sign, self.confidence)

    @property
    def _corrects_skewness(self) -> bool:
        return self.first.corrects_skewness and self.estimand._scale is LINEAR

    def _estimate(self, level: float | None, sign: int) -> tuple[Bound, np.ndarray]:
        def score(which: Which, side: int) -> list[Scores]:
            return self.scores(which, level, side)

        return estimate_bound(self.estimand, self.sample, score, sign, self.is_sharpened)

    def _estimators_of(self, which: Which) -> Sequence[Estimator]:
        if isinstance(which, int):
            return self.estimators[which]
        functional = Functional.combining(self.sample, self.functionals, which)
        return [estimator.for_functional(self.sample, functional) for estimator in self._widest]

    @property
    def _widest(self) -> tuple[Estimator, ...]:
        return max(self.estimators, key=lambda repeats: repeats[0].basis.widths.max(initial=0))


def completed(
    estimand: Estimand, functionals: tuple[Functional, ...], sample: Sample, nuisances: Nuisances
) -> tuple[Functional, ...]:
    """An estimand's functionals, with whatever they take from the fitted chances."""
    if not estimand._needs_completing(sample):
        return functionals
    propensity = nuisances.treatment.mean.of_every_arm(sample.data)
    seen = nuisances.weighting.chances
    assert propensity is not None
    assert seen is not None
    return tuple(estimand._completed(sample, each, propensity, seen) for each in functionals)
