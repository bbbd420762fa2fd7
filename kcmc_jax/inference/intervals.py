"""Standard errors, degrees of freedom, skewness, intervals and p-values, for the mean of scores.

Each function computes in the library of its arguments: JAX in the core, NumPy in an analysis.
`scores` and `mass` have one entry a row, `mass` sums to 1, and `cluster` numbers the independent
units, or is None if those are the rows.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy.special import stdtrit

from kcmc_jax.inference.clusters import count_units, namespace, unit_sums

# With this many degrees of freedom, Student's t is the normal to the last digit.
_NORMAL_FREEDOM = 1e18


def standard_error(scores: Any, mass: Any, cluster: Any, *, unbiased: bool) -> Any:
    """Return the standard error of the mean score; if `unbiased`, with Bessel's correction."""
    error = safe_norm(_deviations(scores, mass, cluster))
    if not unbiased:
        return error
    units = count_units(mass > 0, cluster).astype(error.dtype)
    return error * (units / (units - 1)) ** 0.5


def degrees_of_freedom(scores: Any, mass: Any, cluster: Any) -> Any:
    """Return Satterthwaite's 2·s⁴/var(s²) for the standard error s, at most the units less 1."""
    xp, deviations = namespace(scores), _deviations(scores, mass, cluster)
    size, units = safe_norm(deviations), count_units(mass > 0, cluster).astype(mass.dtype)
    # NumPy squares far faster than it takes any other power.
    squares = (deviations / xp.where(size > 0, size, 1)) ** 2
    variance = xp.sum(squares**2) - 1 / units
    return 2 / xp.maximum(variance, 2 / (units - 1))


def skewness_of_mean(scores: Any, mass: Any, cluster: Any) -> Any:
    """Return the skewness of the mean score, which for equal rows is that of the scores over √n.

    It lies in [−1, 1], and is 0 if the scores are all the same.
    """
    xp, deviations = namespace(scores), _deviations(scores, mass, cluster)
    size = safe_norm(deviations)
    relative = deviations / xp.where(size > 0, size, 1)
    return xp.sum(relative * relative**2)


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def interval(
    center: Any, error: Any, confidence: Any, freedom: Any = np.inf, skewness: Any = 0.0
) -> tuple[Any, Any]:
    """Return the two-sided interval by Student's t, which with infinite `freedom` is the normal.

    Given the `skewness_of_mean`, it reaches further on the side of the scores' long tail, so that
    both ends miss equally often (Hall, 1992).
    """
    tail = (1 - confidence) / 2
    if namespace(error) is np:
        quantile = -stdtrit(np.minimum(freedom, _NORMAL_FREEDOM), tail)
    else:
        freedom, factor = _wallace(jnp.asarray(freedom, error.dtype))
        z = ndtri(jnp.asarray(tail, error.dtype))
        quantile = jnp.sqrt(freedom * jnp.expm1((z / factor) ** 2 / freedom))
    above, below = (_skewed_quantile(end, skewness) for end in (quantile, -quantile))
    return center - above * error, center - below * error


def p_value(distance: Any, error: Any, freedom: Any, skewness: Any = 0.0) -> Any:
    """Return the two-sided p-value, in JAX, of an estimate that exceeds the null by `distance`.

    It is 1 less the confidence at which `interval` just reaches the null.
    """
    t = _remove_skewness(jnp.where(distance == 0, 0, distance / error), skewness)
    freedom, factor = _wallace(freedom)
    return 2 * ndtr(-factor * jnp.sqrt(freedom * jnp.log1p(t**2 / freedom)))


def _remove_skewness(t: Any, g: Any) -> Any:
    """Return Hall's increasing cubic of the t statistic, which is symmetric to second order."""
    bend = jnp.where(g == 0, 0, g * t)
    return t * (1 + bend * (1 / 3 + bend / 27)) + g / 6


def _skewed_quantile(u: Any, g: Any) -> Any:
    """Invert `_remove_skewness`: (∛(1 + g·(u − g/6)) − 1)·3/g, in a form that holds at g = 0."""
    shifted = u - g / 6
    root = namespace(shifted).cbrt(1 + g * shifted)
    return shifted * (3 / (1 + root + root**2))


def _wallace(freedom: Any) -> tuple[Any, Any]:
    """Return ν and c, with which c·√(ν·log(1 + t²/ν)) is all but normal (Wallace, 1959).

    JAX has no quantile of Student's t. At 95% this errs wide, by under 0.3% from ν = 5.
    """
    freedom = jnp.minimum(freedom, _NORMAL_FREEDOM)
    return freedom, (8 * freedom + 1) / (8 * freedom + 3)


def _deviations(scores: Any, mass: Any, cluster: Any) -> Any:
    """Return each unit's term in the error of the mean."""
    scores = namespace(scores).where(mass > 0, scores, 0)
    return unit_sums(mass * (scores - mass @ scores), cluster)


def safe_norm(values: Any) -> Any:
    """Return the Euclidean norm, without squares that overflow or vanish in an extreme unit."""
    xp = namespace(values)
    largest = xp.max(xp.abs(values))
    return largest * xp.linalg.norm(values / xp.where(largest > 0, largest, 1))
