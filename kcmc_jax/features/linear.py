"""The covariates themselves, standardised."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kcmc_jax.features.inputs import numbers, training_rows
from kcmc_jax.support.forks import refuse_fork

# A column whose range is this small beside its size differs by rounding alone (0.1 + 0.2 and
# 0.3), and standardising it would turn that noise into a feature.
_ROUNDING = 8 * np.finfo(np.float64).eps


class FittedLinear(eqx.Module):
    """The map x ↦ (x − mean) / sd that `Linear.fit` returns."""

    mean: Float[np.ndarray, " d"]
    inverse_scale: Float[np.ndarray, " d"]

    def transform(self, x: Float[ArrayLike, "n d"]) -> Float[Array, "n d"]:
        """Standardise each row; a covariate that was constant in `fit` gives a zero column."""
        refuse_fork()
        return jnp.asarray(self._standardise(x))

    def _standardise(self, x: Any) -> Any:
        """NumPy input stays in float64, so that 1e9 ± 1 survives where JAX is in float32."""
        x = numbers("x", x, 2)
        if x.shape[1] != len(self.mean):
            raise ValueError(
                f"`x` has {x.shape[1]} columns, but the features were fitted on {len(self.mean)}."
            )
        return ((x - self.mean) * self.inverse_scale).astype(x.dtype)


class Linear(eqx.Module):
    """Features that are the covariates, each with mean 0 and variance 1.

    `fit` takes x of shape (n, d) and returns a pytree whose `transform` gives (n, d).

    Examples:
        >>> x = [[1.0, 7.0], [3.0, 7.0]]
        >>> Linear().fit(x).transform(x).tolist()
        [[-1.0, 0.0], [1.0, 0.0]]
    """

    def fit(
        self,
        x: Float[ArrayLike, "n d"],
        y: Any = None,
        sample_weight: Float[ArrayLike, " n"] | None = None,
    ) -> FittedLinear:
        """Learn each column's mean and scale. `y` is there for scikit-learn's protocol."""
        x, weight = training_rows(x, sample_weight)
        mean = np.average(x, axis=0, weights=weight)
        spread = np.ptp(x, axis=0)
        varies = spread > _ROUNDING * np.abs(mean)
        # Squares are taken in units of the range, where they can neither overflow nor vanish.
        unit = np.where(varies, spread, 1.0)
        scale = unit * np.sqrt(np.average(((x - mean) / unit) ** 2, axis=0, weights=weight))
        return FittedLinear(mean, varies / np.where(varies, scale, 1.0))
