"""From the scores of the functionals to a bound on the estimand, with its uncertainty."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.estimands.base import Which
from kcmc_jax.analysis.estimation.ends import Bound
from kcmc_jax.analysis.estimation.scores import Scores
from kcmc_jax.analysis.sample import Sample

# As an estimand's `Score`, but with the scores of each repeat.
RepeatedScore = Callable[[Which, int], list[Scores]]


def estimate_bound(
    estimand: Estimand,
    sample: Sample,
    score: RepeatedScore,
    sign: int,
    sharpen: bool,
) -> tuple[Bound, np.ndarray]:
    """Combine the scores that the estimand asks for: its bound, and the influence function."""
    score = cache(score)
    used: dict[tuple[Which, int], list[Scores]] = {}
    weight = sample.population.weight

    def mean(which: Which, side: int) -> np.ndarray:
        used[which, side] = score(which, side)
        return np.mean([scores.values for scores in used[which, side]], axis=0)

    def single(repeat: int, which: Which, side: int) -> np.ndarray:
        return score(which, side)[repeat].values

    def loosened(which: Which, side: int) -> np.ndarray:
        optimism = np.mean([scores.optimism for scores in score(which, side)])
        return mean(which, side) - side * optimism * weight / sample.mean(weight)

    combine = estimand._sharpened(sample, mean, sign) if sharpen else estimand._estimate
    used.clear()
    pooled = combine(sample, mean, sign)
    every = [scores for repeats in used.values() for scores in repeats]

    steps = []  # from the pooled value to each repeat's own
    if (repeats := len(every) // len(used)) > 1:
        for repeat in range(repeats):
            own = combine(sample, partial(single, repeat), sign).value
            steps.append(0.0 if own == pooled.value else estimand._scale.step(pooled.value, own))
    optimism = 0.0
    if any(scores.optimism for scores in every):
        loose = combine(sample, loosened, sign).value
        if loose != pooled.value:
            optimism = sign * (pooled.value - loose)

    design = sample.design
    bound = replace(
        Bound.of(pooled.value, pooled.influence, design, steps, design.effective_units(weight)),
        skewness=design.skewness(pooled.influence),
        optimism=optimism,
        top_share=max(scores.top_share for scores in every),
        failure=next((scores.failure for scores in every if scores.failure), None),
    )
    return bound, pooled.influence
