"""What an interval needs beyond Student's, where an outcome nearly always has one value.

With no event the estimated variance is 0, and with few it is small just when the rate is
underestimated. So each side of the estimand gets Wilson's score limit on its effective rows, passed
through the model's worst case. What that reaches beyond the side's own standard error is added in
quadrature, as in the method of variance estimates recovery (Zou and Donner, 2008).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.estimation.dual_fit import limits_of
from kcmc_jax.analysis.estimation.outcome_weights import OutcomeWeights
from kcmc_jax.analysis.nuisance.weighting import Weighting
from kcmc_jax.analysis.outcomes import Outcome
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.models import AbstractDivergence, Model
from kcmc_jax.support.threads import fitting_context

# The correction fades out at this many effective events, where Student's interval is sound.
_ENOUGH_EVENTS = 30
# A divergence's worst rate is sought among these shares of the way from the rate to 1.
_STEPS = np.geomspace(1e-8, 1, 2048)


@dataclass(frozen=True, kw_only=True)
class Leeway:
    """How far a model can move the weights of one side."""

    least: float = 1.0  # the mean factors, where a box limits them
    most: float = 1.0
    divergence: AbstractDivergence | None = None
    share: float = 1.0  # of the sample that the side holds, which can spend the whole budget

    def worst(self, rate: float) -> float:
        """The highest that it can make a rate."""
        if not 0 < rate < 1:
            return rate
        worst = min(self.most * rate, 1 - self.least * (1 - rate))
        if self.divergence is None:
            return worst
        rates = rate + (1 - rate) * _STEPS
        factors = np.array([rates / rate, np.maximum(1 - rates, 0) / (1 - rate)])
        with fitting_context(1):
            raised, lowered = np.asarray(self.divergence.f(jnp.asarray(factors.ravel()))).reshape(
                2, -1
            )
        cost = self.share * (rate * raised + (1 - rate) * lowered)
        return min(worst, rates[cost <= self.divergence.budget].max(initial=rate))


@dataclass(frozen=True, kw_only=True)
class RareSide:
    """The rows whose weights have one sign, if few of them have an event, or few lack one."""

    rows: np.ndarray  # their positions
    total: float  # the estimand's change if their rate went from 0 to 1
    rate: float  # of the higher outcome
    error: float  # that rate's standard error
    size: float  # the effective number of rows

    def shortfall(self, sign: int, confidence: float, leeway: Leeway) -> float:
        """The squared reach that a standard error lacks, below (sign 1) or above the estimand."""
        rate = self.rate if sign * self.total < 0 else 1 - self.rate
        z = -ndtri((1 - confidence) / 2)
        pull = z**2 / self.size
        spread = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
        score_limit = min((rate + pull / 2 + spread) / (1 + pull), 1)
        start = leeway.worst(rate)
        needed = leeway.worst(score_limit) - start
        covered = leeway.worst(min(rate + z * self.error, 1)) - start
        fading = 1 - self.size * min(rate, 1 - rate) / _ENOUGH_EVENTS
        return self.total**2 * fading * max(needed**2 - covered**2, 0)


@dataclass(frozen=True)
class RareEvents:
    """The sides of one estimate that have few events. Most estimates have none."""

    weights: OutcomeWeights
    weighting: Weighting
    known_weight: np.ndarray  # as an outcome has it

    def shortfall(self, model: Model | None, sign: int, confidence: float) -> float:
        """The squared reach to add to one end, under a model or with no confounding."""
        return sum(
            side.shortfall(sign, confidence, self._leeway(side, model)) for side in self._sides
        )

    @cached_property
    def _sides(self) -> list[RareSide]:
        def weights() -> np.ndarray:
            return self.weights(self.weighting.mean_used) * self.known_weight

        return rare_sides(self.weights.sample, self.weights.estimand, weights)

    def _leeway(self, side: RareSide, model: Model | None) -> Leeway:
        if model is None:
            return Leeway()
        p = self.weighting.mean_used
        with fitting_context(1):
            low, high = limits_of(model, p)

        def total(factors: np.ndarray) -> float:
            # Without a box the limits are 0 and infinity, for which these stand in.
            return self.weights(p / np.clip(factors, _STEPS[0], 1 / _STEPS[0]))[side.rows].sum()

        factors = np.array([total(low), total(high)]) / total(np.ones(1))
        return Leeway(
            least=max(factors.min(), 0),
            most=factors.max(),
            divergence=model.divergence,
            share=self.weights.sample.design.weight[side.rows].sum() / len(p),
        )


def rare_sides(
    sample: Sample, estimand: Estimand, signed_weights: Callable[[], np.ndarray]
) -> list[RareSide]:
    """The sides with few events, from the weight that the estimate puts on each row's outcome."""
    # A ratio needs none of this: on its log scale, few events make an interval wide.
    if not estimand._is_weighted_mean or (found := _two_kinds(sample.outcome)) is None:
        return []
    events, step = found
    weights = signed_weights()
    shared = _shared_in_clusters(sample, events)
    sides = []
    for sign in (1, -1):
        own = np.maximum(sign * weights, 0)
        if not own.any():
            continue
        rate = float(np.clip(own @ events / own.sum(), 0, 1))
        size = _effective_size(sample, own, shared)
        if size * min(rate, 1 - rate) < _ENOUGH_EVENTS:
            terms = own * (events - rate) / own.mean()
            error = sample.design.unweighted().standard_error(terms)
            total = sign * step * own.mean() / sample.mean(estimand._population(sample))
            rows = np.flatnonzero(own)
            sides.append(RareSide(rows=rows, total=total, rate=rate, error=error, size=size))
    return sides


def _effective_size(sample: Sample, weights: np.ndarray, shared: float) -> float:
    """Between the effective rows and clusters, as far as events are `shared` in a cluster."""
    rows = sample.design.effective_people(weights)
    if not shared:
        return rows
    clusters = effective_size(sample.design.cluster_sums(weights))
    return 1 / ((1 - shared) / rows + shared / clusters)


def _shared_in_clusters(sample: Sample, events: np.ndarray) -> float:
    """How far a cluster's rows share their events, from 0 to 1.

    A side with no event cannot show how far that is, so all arms are read.
    """
    design = sample.design
    if not design.has_clusters:
        return 0.0
    seen = sample.outcome.observed
    arm = sample.data.arm
    rates = np.bincount(arm, seen * events) / np.maximum(np.bincount(arm, seen), 1)
    left = seen * (events - rates[arm])
    squares = design.cluster_sums(left**2)
    within_pairs = design.cluster_sums(left) ** 2 - squares
    if within_pairs.sum() <= 0:
        return 0.0
    return min(within_pairs.sum() / (squares @ (design.cluster_sums(seen) - 1)), 1)


def _two_kinds(outcome: Outcome) -> tuple[np.ndarray, float] | None:
    """The rows of the higher kind, and by how much it is higher; None if there are no two kinds.

    Most rows of counts or of spending lie at one end of the range, and the rest are its events.
    """
    low, high = outcome.range
    if outcome.is_binary:
        return outcome.values == high, high - low
    seen = outcome.values[outcome.observed]
    for end in low, high:
        if low < high and (seen == end).all():  # as for a restricted mean before any event
            return seen == high, high - low
        if len(seen) / 2 < np.count_nonzero(seen == end) < len(seen):
            # A standard error goes by the events' root mean square, which is more than their mean.
            sizes = (seen[seen != end] - end) / outcome.scale
            is_higher = outcome.values > low if end == low else outcome.values == high
            return is_higher, outcome.scale * math.sqrt(np.mean(sizes**2))
    return None
