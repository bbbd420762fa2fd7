"""The percentile bootstrap of any baseline's bounds."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from kcmc_jax.baselines.ends import Bounds
from kcmc_jax.problem import Problem
from kcmc_jax.support.checks import (
    check_count,
    read_confidence,
)
from kcmc_jax.support.forks import refuse_fork
from kcmc_jax.support.progress import progress_bar


def percentile_bootstrap(
    bounds_fn: Callable[[Problem], Bounds],
    problem: Problem,
    *,
    draws: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Bounds:
    """Return Zhao, Small and Bhattacharya's interval, which covers the whole of the bounds.

    Its ends are a low quantile of the resampled lower bounds and a high one of the upper bounds.
    `bounds_fn` gets each resample as `problem` with its `sample_weight` multiplied by the number
    of times that each row was drawn. It may use those weights to fit the propensity again.

    Args:
        bounds_fn: from a problem to its `Bounds`.
        problem: the logged data.
        draws: the number of resamples.
        confidence: that of the interval.
        seed: fixes the resamples.
        progress: show a bar if the work is long.

    Returns:
        The interval's two ends, as `Bounds`.

    References:
        Zhao, Small and Bhattacharya (2019), *Sensitivity analysis for inverse probability weighting
        estimators via the percentile bootstrap*.

    Examples:
        >>> from kcmc_jax import Tan
        >>> from kcmc_jax.baselines import fractional_zsb
        >>> y, half = np.linspace(0, 1, 100), np.full(100, 0.5)
        >>> problem = Problem(y, half, half, half[:, None])
        >>> interval = percentile_bootstrap(lambda p: fractional_zsb(p, Tan(2)), problem, draws=200)
        >>> [round(float(end), 1) for end in interval]
        [0.4, 0.6]
    """
    refuse_fork()
    draws = check_count("draws", draws, least=2)
    confidence = float(read_confidence(confidence))
    rng, ends = np.random.default_rng(seed), []
    given = problem.sample_weight
    weight = np.ones_like(problem.outcome) if given is None else np.asarray(given)
    rows = np.flatnonzero(weight)
    with progress_bar("Bootstrap", draws, progress) as bar:
        for draw in range(draws):
            counts = np.bincount(rng.choice(rows, len(rows)), minlength=len(weight))
            resample = dataclasses.replace(problem, sample_weight=weight * counts.astype("f4"))
            try:
                ends.append(np.asarray_chkfinite(bounds_fn(resample)))
            except ValueError as error:
                # Leaving out the draws that failed would bias the rest.
                raise ValueError(f"Resample {draw} of the bootstrap failed: {error}") from error
            bar.update()
    lower, upper = np.stack(ends, axis=1)
    tail = (1 - confidence) / 2
    interval = np.quantile(lower, tail, axis=0), np.quantile(upper, 1 - tail, axis=0)
    return Bounds(*(jnp.asarray(end, weight.dtype) for end in interval))
