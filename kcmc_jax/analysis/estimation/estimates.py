"""From the scores of the functionals to a bound on the estimand, with its uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimands import Estimand, Estimate
from kcmc_jax.analysis.estimation.scores import Scores
from kcmc_jax.inference.intervals import degrees_of_freedom, effective_size

# From the position of a functional and the sign of a side, to its scores on each repeat.
RepeatedScore = Callable[[int, int], list[Scores]]


@dataclass(frozen=True, kw_only=True)
class Bound:
    """One side's bound as estimated, before it is held to the estimand's range."""

    value: float
    standard_error: float
    freedom: float  # the degrees of freedom of Student's t
    optimism: float  # how much too tight `value` still is
    top_share: float  # of its distance from the estimate, that `TOP_ROWS` rows carry
    failure: str | None


def estimate_bound(estimand: Estimand, data: Data, score: RepeatedScore, sign: int) -> Bound:
    """Combine the scores that the estimand asks for, averaged over the repeats."""
    used: dict[tuple[int, int], list[Scores]] = {}

    def estimate(values: Callable[[list[Scores], int], np.ndarray]) -> Estimate:
        def scores_of(functional: int, side: int) -> np.ndarray:
            if (functional, side) not in used:
                used[functional, side] = score(functional, side)
            return values(used[functional, side], side)

        return estimand._estimate(data, scores_of, sign)

    def mean(repeats: list[Scores], side: int) -> np.ndarray:
        return np.mean([scores.values for scores in repeats], axis=0)

    def single(repeat: int, repeats: list[Scores], side: int) -> np.ndarray:
        return repeats[repeat].values

    def loosened(repeats: list[Scores], side: int) -> np.ndarray:
        optimism = np.mean([scores.optimism for scores in repeats]) / data.mean(data.subgroup)
        return mean(repeats, side) - side * optimism * data.subgroup

    pooled = estimate(mean)
    every = [scores for repeats in used.values() for scores in repeats]
    count, mass = len(every) // len(used), data.weight / len(data)
    values = [estimate(partial(single, k)).value for k in range(count)]
    # The mean still varies with the splits, by the variance between them over their number.
    between = math.hypot(*np.subtract(values, np.mean(values))) / math.sqrt(
        count * max(count - 1, 1)
    )
    freedom = degrees_of_freedom(pooled.influence, mass, data.cluster)
    return Bound(
        value=pooled.value,
        standard_error=math.hypot(data.standard_error(pooled.influence), between),
        freedom=float(min(freedom, max(effective_units(data, data.subgroup) - 1, 1))),
        optimism=sign * (pooled.value - estimate(loosened).value),
        top_share=max(scores.top_share for scores in every),
        failure=next((scores.failure for scores in every if scores.failure), None),
    )


def effective_units(data: Data, rows: np.ndarray) -> float:
    """The effective number of independent units among some rows.

    A cluster that holds much of the weight pulls the estimate toward itself, so its own deviation
    understates it, and Satterthwaite's degrees of freedom alone would miss it.
    """
    return effective_size(np.bincount(data.cluster, data.weight * rows))
