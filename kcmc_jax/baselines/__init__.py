"""Older estimators, to compare with. Each reads a `Problem`, and all but one ignore its basis."""

from kcmc_jax.baselines.bootstrap import percentile_bootstrap
from kcmc_jax.baselines.ends import Bounds
from kcmc_jax.baselines.older_bounds import fractional_zsb, quantile_balancing, zsb
from kcmc_jax.baselines.relaxed import relaxed_moments
from kcmc_jax.baselines.weighting import hajek, ipw, normalize

__all__ = [
    "Bounds",
    "fractional_zsb",
    "hajek",
    "ipw",
    "normalize",
    "percentile_bootstrap",
    "quantile_balancing",
    "relaxed_moments",
    "zsb",
]
