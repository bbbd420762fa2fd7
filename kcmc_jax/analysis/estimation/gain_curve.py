"""The gain from treating only the rows that rank highest by some priority.

Under a box the scores of an average effect bound it at each x. So the bound for the top share is
the mean of those scores times the indicator of that share, and needs no further solve.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.estimands import Estimate
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.ends import Bound, Ends
from kcmc_jax.analysis.estimation.outcome_weights import OutcomeWeights
from kcmc_jax.analysis.estimation.rare_events import RareEvents
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.checks import SIDES

SHARES = np.arange(101) / 100
# The effect at the margin of a share is the curve's slope over so much on either side of it.
_MARGIN = 0.05


@dataclass(frozen=True)
class Ranking:
    """Where each row stands in the population, from the highest priority down."""

    ahead: np.ndarray  # the share of the population whose priority is higher
    tied: np.ndarray  # the share whose priority is the same

    @classmethod
    def of(cls, sample: Sample, priority: np.ndarray) -> Self:
        rank = np.unique(-priority, return_inverse=True)[1]
        weight = sample.design.weight * sample.population.weight
        mass = np.bincount(rank, weight / weight.sum())
        return cls((np.cumsum(mass) - mass)[rank], np.where(mass > 0, mass, 1)[rank])

    def top(self, share: float) -> np.ndarray:
        """Each row's chance of being in the top share. Rows that tie draw lots."""
        if share in (0, 1):
            return np.full(len(self.ahead), share)
        return np.clip((share - self.ahead) / self.tied, 0, 1).round(6)


@dataclass(frozen=True)
class RankedGains:
    """The gains at the `SHARES`, from the curve of an average effect."""

    curve: Curve
    ranking: Ranking

    def fields(self) -> tuple[dict[str, Any], str | None]:
        """The numbers that a result shows, under their names; and why a solve failed."""
        curve = self.curve
        levels = np.array(curve.levels, float)
        estimate = self._bounds(None, 0)
        low, high = np.outer(curve.limits, SHARES)
        ends = Ends(raw_estimate=estimate, limits=(low, high), confidence=curve.confidence)
        shortfalls = np.stack([self._shortfalls(share) for share in SHARES], axis=-1)
        sides = {}
        failure = None
        for sign, of_side in zip(SIDES.values(), shortfalls, strict=True):
            raws = [estimate, *(self._bounds(level, sign) for level in curve.levels)]
            failure = failure or next((raw.failure for raw in raws if raw.failure), None)
            unconfounded, *widened = (
                replace(raw, shortfall=x) for raw, x in zip(raws, of_side, strict=True)
            )
            sides[sign] = ends.nested(unconfounded, widened, levels, sign)
        return ends.fields(sides) | {"levels": levels}, failure

    def _bounds(self, level: float | None, sign: int) -> Bound:
        """One side, or with sign 0 the estimate."""
        sample = self.curve.sample
        repeats = self.curve.scores(0, level, sign)
        scores = np.array([each.values for each in repeats])
        mass = sample.design.weight / (len(sample) * sample.mean(sample.population.weight))
        by_repeat = np.array([scores @ (mass * self.ranking.top(share)) for share in SHARES])
        gains = by_repeat.mean(axis=1)
        low, high = np.clip([SHARES - _MARGIN, SHARES + _MARGIN], 0, 1)
        slopes = (np.interp(high, SHARES, gains) - np.interp(low, SHARES, gains)) / (high - low)
        mean_scores = scores.mean(axis=0)
        points = [Bound(value=0.0, standard_error=0.0, freedom=np.inf)]
        for share, slope, values in zip(SHARES[1:], slopes[1:], by_repeat[1:], strict=True):
            points.append(self._at(share, mean_scores, slope, values.tolist()))
        return Bound.along(points, next((each.failure for each in repeats if each.failure), None))

    def _at(self, share: float, scores: np.ndarray, slope: float, by_repeat: list[float]) -> Bound:
        """The cut-off is a sample quantile, whose error moves the gain by the effect there."""
        sample = self.curve.sample
        weight = sample.population.weight
        top = self.ranking.top(share)
        terms = top * scores - slope * (top - share) * weight
        gain = Estimate.ratio_of_means(sample, terms, weight)
        units = sample.design.effective_units(weight * top)
        return Bound.of(gain.value, gain.influence, sample.design, by_repeat, units)

    def _shortfalls(self, share: float) -> np.ndarray:
        """What rare events add to each end: with no confounding, and then at each level."""
        curve = self.curve
        functionals = [each.within(self.ranking.top(share)) for each in curve.functionals]
        weights = OutcomeWeights(curve.sample, curve.estimand, functionals)
        rare = RareEvents(weights, curve.nuisances.weighting, curve.sample.outcome.known_weight)
        models = [None, *map(curve.at, curve.levels)]
        return np.array(
            [[rare.shortfall(x, sign, curve.confidence) for x in models] for sign in SIDES.values()]
        )
