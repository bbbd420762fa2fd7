"""Ratios of two means. The lower bound is L₁/U₀ and the upper U₁/L₀, from the means' own bounds."""

import abc
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from kcmc_jax.analysis.estimands.base import Combine, Estimand, Estimate, Score
from kcmc_jax.analysis.estimands.effects import Effect
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.analysis.estimands.scales import LOG
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.warning import Doubt

_MOST_STEPS = 12
_TOLERANCE = 1e-4
# Out of fold a bound has tiny jumps, so a slope is taken only between ratios this share apart.
_LEAST_SPACING = 0.01


class Ratio(Estimand):
    """The first of two means over the second, for an outcome that is never negative."""

    _null: ClassVar[float | None] = 1.0
    _scale = LOG
    _can_sharpen = True

    @property
    def _reads_outcomes(self) -> bool:
        return False

    @abc.abstractmethod
    def _means(self, sample: Sample) -> tuple[Functional, Functional]:
        """The numerator and the denominator."""

    def _functionals(self, sample: Sample) -> tuple[Functional, ...]:
        means = self._means(sample)
        self._check_outcome(sample)
        if reason := self._why_undefined(sample, means):
            raise ValueError(reason)
        return means

    def _why_undefined(self, sample: Sample, functionals: Sequence[Functional]) -> str:
        for name, mean in zip(("numerator", "denominator"), functionals, strict=True):
            rows = mean.rows_read(sample)
            seen = sample.outcome.values[rows]
            if len(seen) and (edge := self._degenerate(seen)) is not None:
                labels = sample.data.labels
                arms = np.unique(sample.data.arm[rows])
                arm = f", the arm {labels[arms[0]]!r}" if labels and len(arms) == 1 else ""
                return (
                    f"The outcome is {edge} on every row of the {name}{arm}, so the ratio "
                    "has no interval on the log scale. Use a difference, such as ATE()."
                )
        return ""

    def _check_outcome(self, sample: Sample) -> None:
        requirement = f"{self!r} is a ratio, so the outcome must not be negative"
        advice = "Use a difference, such as ATE()."
        if sample.outcome.is_binary:
            advice = "If its values stand for yes and no, recode them as 1 and 0."
        y = sample.outcome.for_side(1)
        sample.data.table.refuse(sample.outcome.observed & (y < 0), requirement, y, advice)

    def _doubts(self, sample: Sample) -> Iterator[Doubt]:
        outcome = sample.outcome
        low, high = outcome.range
        if outcome.is_binary and low > 0:
            yield Doubt(
                "outcome_coding",
                f"The outcome {outcome.name!r} takes only the values {low:.12g} and {high:.12g}, "
                "and the ratio is that of the means of those numbers. If they stand for yes and "
                "no, it is no ratio of risks. Recode the event as 1 and its absence as 0.",
            )

    def _degenerate(self, outcomes: np.ndarray) -> int | None:
        return None if outcomes.any() else 0

    def _transform(self, mean: float) -> tuple[float, float]:
        """What is compared, and the slope of its logarithm in the mean."""
        return (mean, 1 / mean) if mean > 0 else (0.0, 0.0)

    def _estimate(self, sample: Sample, score: Score, sign: int) -> Estimate:
        first = Estimate.ratio_of_means(sample, score(0, sign), sample.population.weight)
        second = Estimate.ratio_of_means(sample, score(1, -sign), sample.population.weight)
        top, up = self._transform(first.value)
        bottom, down = self._transform(second.value)
        if not (0 < top < math.inf and 0 < bottom < math.inf):
            is_zero = sign == 1 if top == bottom else top < bottom
            return Estimate(0.0 if is_zero else math.inf, np.zeros(len(sample)))
        return Estimate(
            top / bottom, top / bottom * (up * first.influence - down * second.influence)
        )

    def _sharpened(self, sample: Sample, score: Score, sign: int) -> Combine:
        """The bound is the ρ at which the same side's bound on first − ρ·second is 0."""
        ratio = self._estimate(sample, score, 0).value
        slope = sample.mean(score(1, 0))
        if not 0 < ratio < math.inf:
            return self._estimate
        excess = sample.mean(score((1.0, -ratio), sign))
        for _ in range(_MOST_STEPS):
            if slope <= 0 or ratio + excess / slope <= 0:
                return self._estimate  # there is no root, as a mean can reach 0
            if abs(step := excess / slope) < _TOLERANCE * ratio:
                return partial(_newton_step, ratio, slope)
            after = sample.mean(score((1.0, -(ratio + step)), sign))
            slope = (excess - after) / step if abs(step) > _LEAST_SPACING * ratio else slope
            ratio = ratio + step
            excess = after
        return (
            partial(_newton_step, ratio, slope)
            if abs(excess) < _LEAST_SPACING * ratio * slope
            else self._estimate
        )

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return (low / high, high / low) if low > 0 else (0.0, math.inf)

    def _weights(self, sample: Sample, ratios: list[np.ndarray]) -> np.ndarray:
        return ratios[0] - ratios[1]


def _newton_step(ratio: float, slope: float, sample: Sample, score: Score, sign: int) -> Estimate:
    """The root from a `ratio` near it, where `slope` is the worst case's denominator."""
    steps = score((1.0, -ratio), sign) / slope
    return Estimate(ratio + sample.mean(steps), steps)


class RiskRatio(Ratio, Effect):
    """The mean outcome under `treated` over that under `control`, for an outcome of 0 or more.

    Args:
        treated, control: the labels of the two arms. Of two numbers or booleans the larger is
            treated by default; words need `treated`.

    Examples:
        >>> RiskRatio(treated="drug")
        RiskRatio(treated='drug', control=None)
    """

    def _means(self, sample: Sample) -> tuple[Functional, Functional]:
        return self._weighing(sample, 1, 0), self._weighing(sample, 0, 1)


class OddsRatio(RiskRatio):
    """The odds of the event under `treated` over those under `control`, for an outcome in [0, 1].

    It is the marginal odds ratio, of the whole population's rates, and not a logistic model's.

    Args:
        treated, control: the labels of the two arms. Of two numbers or booleans the larger is
            treated by default; words need `treated`.

    Examples:
        >>> OddsRatio(treated="drug")
        OddsRatio(treated='drug', control=None)
    """

    _can_sharpen = False

    def _check_outcome(self, sample: Sample) -> None:
        y = sample.outcome.values
        advice = "Code the event as 1 and its absence as 0."
        # A ratio of the means of two codes, such as 1 and 2, is no ratio of risks either.
        if not sample.outcome.is_binary:
            advice += " For an amount, use RiskRatio()."
        requirement = "An odds ratio compares rates, so the outcome must lie in [0, 1]"
        sample.data.table.refuse(
            sample.outcome.observed & ((y < 0) | (y > 1)), requirement, y, advice
        )

    def _degenerate(self, outcomes: np.ndarray) -> int | None:
        return next((edge for edge in (0, 1) if (outcomes == edge).all()), None)

    def _transform(self, mean: float) -> tuple[float, float]:
        if 0 < mean < 1:
            return mean / (1 - mean), 1 / (mean * (1 - mean))
        return 0.0 if mean <= 0 else math.inf, 0.0

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return 0.0, math.inf
