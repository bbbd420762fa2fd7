"""From the scores of the functionals to a bound on the estimand, with its uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.estimands.base import Which
from kcmc_jax.analysis.estimation.scores import Scores
from kcmc_jax.inference.intervals import degrees_of_freedom, effective_size, skewness_of_mean

# As an estimand's `Score`, but with the scores of each repeat.
RepeatedScore = Callable[[Which, int], list[Scores]]


@dataclass(frozen=True, kw_only=True)
class Bound:
    """One side's bound as estimated, before it is held to the estimand's range."""

    value: float
    standard_error: float
    freedom: float  # the degrees of freedom of Student's t
    skewness: float
    optimism: float  # how much too tight `value` still is
    top_share: float  # of its distance from the estimate, that `TOP_ROWS` rows carry
    failure: str | None


def estimate_bound(
    estimand: Estimand, data: Data, score: RepeatedScore, sign: int, sharpen: bool
) -> tuple[Bound, np.ndarray]:
    """Combine the scores that the estimand asks for: its bound, and the influence function."""
    score = cache(score)
    used: dict[tuple[Which, int], list[Scores]] = {}

    def mean(which: Which, side: int) -> np.ndarray:
        used[which, side] = score(which, side)
        return np.mean([scores.values for scores in used[which, side]], axis=0)

    def single(repeat: int, which: Which, side: int) -> np.ndarray:
        return score(which, side)[repeat].values

    def loosened(which: Which, side: int) -> np.ndarray:
        optimism = np.mean([scores.optimism for scores in score(which, side)])
        return mean(which, side) - side * optimism * data.subgroup / data.mean(data.subgroup)

    combine = estimand._sharpened(data, mean, sign) if sharpen else estimand._estimate
    used.clear()
    pooled = combine(data, mean, sign)
    every = [scores for repeats in used.values() for scores in repeats]
    repeats = range(len(every) // len(used))
    values = (combine(data, partial(single, k), sign).value for k in repeats if len(repeats) > 1)
    steps = [0.0 if x == pooled.value else estimand._scale.step(pooled.value, x) for x in values]
    freedom = degrees_of_freedom(pooled.influence, data.mass, data.units)
    loose = combine(data, loosened, sign).value if any(x.optimism for x in every) else pooled.value
    error = math.hypot(data.standard_error(pooled.influence), error_of_mean(steps))
    bound = Bound(
        value=pooled.value,
        standard_error=error if math.isfinite(pooled.value) else math.inf,
        freedom=float(min(freedom, max(effective_units(data, data.subgroup) - 1, 1))),
        skewness=float(skewness_of_mean(pooled.influence, data.mass, data.units)),
        optimism=0.0 if loose == pooled.value else sign * (pooled.value - loose),
        top_share=max(scores.top_share for scores in every),
        failure=next((scores.failure for scores in every if scores.failure), None),
    )
    return bound, pooled.influence


def error_of_mean(values: list[float]) -> float:
    """How much the mean over the repeats still varies with the splits."""
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return 0.0 if len(set(values)) < 2 else math.inf
    deviations = np.subtract(values, np.mean(values))
    return math.hypot(*deviations) / math.sqrt(len(values) * (len(values) - 1))


def effective_units(data: Data, rows: np.ndarray) -> float:
    """The effective number of independent units among some rows.

    A cluster that holds much of the weight pulls the estimate toward itself, so its own deviation
    understates it, and Satterthwaite's degrees of freedom alone would miss it.
    """
    return effective_size(np.bincount(data.cluster, data.weight * rows))
