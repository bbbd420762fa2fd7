"""From the scores of the functionals to a bound on the estimand, with its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.estimation.scores import Scores


@dataclass(frozen=True, kw_only=True)
class Bound:
    """One side's bound as estimated, before it is held to the estimand's range."""

    value: float
    standard_error: float
    optimism: float  # how much too tight `value` still is
    top_share: float  # of its distance from the estimate, that `TOP_ROWS` rows carry
    failure: str | None


def estimate_bound(
    estimand: Estimand, data: Data, score: Callable[[int, int], Scores], sign: int
) -> Bound:
    """Combine the scores that the estimand asks for, by a functional's position and a sign."""
    used: dict[tuple[int, int], Scores] = {}

    def values(functional: int, side: int) -> np.ndarray:
        used[functional, side] = score(functional, side)
        return used[functional, side].values

    def loosened(functional: int, side: int) -> np.ndarray:
        scores = used[functional, side]
        return scores.values - side * scores.optimism * data.subgroup / data.mean(data.subgroup)

    estimate = estimand._estimate(data, values, sign)
    return Bound(
        value=estimate.value,
        standard_error=data.standard_error(estimate.influence),
        optimism=sign * (estimate.value - estimand._estimate(data, loosened, sign).value),
        top_share=max(scores.top_share for scores in used.values()),
        failure=next((scores.failure for scores in used.values() if scores.failure), None),
    )
