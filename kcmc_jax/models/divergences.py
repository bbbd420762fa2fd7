"""The f-divergences whose conjugates have closed forms.

Each formula is arranged to keep its digits near u = 1 and v = 0, where a small budget puts them.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from kcmc_jax.models.base import AbstractDivergence, Level
from kcmc_jax.support.forks import refuse_fork


class KL(AbstractDivergence[Level]):
    """Kullback–Leibler: the mean of w·log w − w + 1 is at most `budget`.

    Args:
        budget: the most that the mean cost may be: one number of at least 0, or a list for a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> KL(0.05).f(jnp.array([0.0, 1.0])).tolist()
        [1.0, 0.0]
    """

    def f(self, u: Array) -> Array:
        refuse_fork()
        return u * jnp.log(jnp.where(u == 0, 1, u)) - (u - 1)

    def _conjugate(self, v: Array) -> Array:
        return jnp.expm1(v)


class ReverseKL(AbstractDivergence[Level]):
    """Reverse Kullback–Leibler: the mean of w − 1 − log w is at most `budget`.

    Args:
        budget: the most that the mean cost may be: one number of at least 0, or a list for a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> ReverseKL(0.05).f(jnp.array([0.0, 1.0])).tolist()
        [inf, 0.0]
    """

    max_slope: ClassVar[float] = 1.0

    def f(self, u: Array) -> Array:
        refuse_fork()
        return (u - 1) - jnp.log(u)

    def _conjugate(self, v: Array) -> Array:
        return -jnp.log1p(-v)


class Hellinger(AbstractDivergence[Level]):
    """Squared Hellinger distance: the mean of (√w − 1)² is at most `budget`.

    Args:
        budget: the most that the mean cost may be: one number of at least 0, or a list for a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> Hellinger(0.05).f(jnp.array([1.0, 9.0])).tolist()
        [0.0, 4.0]
    """

    max_slope: ClassVar[float] = 1.0

    def f(self, u: Array) -> Array:
        refuse_fork()
        return (jnp.sqrt(u) - 1) ** 2

    def _conjugate(self, v: Array) -> Array:
        return v / (1 - v)


class Pearson(AbstractDivergence[Level]):
    """Pearson's χ²: the mean of (w − 1)² is at most `budget`.

    Args:
        budget: the most that the mean cost may be: one number of at least 0, or a list for a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> Pearson(0.05).f(jnp.array([1.0, 3.0])).tolist()
        [0.0, 4.0]
    """

    def f(self, u: Array) -> Array:
        refuse_fork()
        return (u - 1) ** 2

    def _conjugate(self, v: Array) -> Array:
        return jnp.where(v > -2, v + v**2 / 4, -1)


class Neyman(AbstractDivergence[Level]):
    """Neyman's χ²: the mean of (w − 1)²/w is at most `budget`.

    Args:
        budget: the most that the mean cost may be: one number of at least 0, or a list for a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> Neyman(0.05).f(jnp.array([1.0, 2.0])).tolist()
        [0.0, 0.5]
    """

    max_slope: ClassVar[float] = 1.0

    def f(self, u: Array) -> Array:
        refuse_fork()
        return (u - 1) ** 2 / u

    def slope(self, u: Array) -> Array:
        refuse_fork()
        # Autodiff of f would lose f″ = 2/u³ to cancellation at large u.
        return (1 - 1 / u) * (1 + 1 / u)

    def _conjugate(self, v: Array) -> Array:
        return 2 * v / (1 + jnp.sqrt(1 - v))


class TotalVariation(AbstractDivergence[Level]):
    """Total variation: the mean of |w − 1|/2 is at most `budget`.

    Args:
        budget: the most that the mean cost may be: one number of at least 0, or a list for a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> TotalVariation(0.05).f(jnp.array([1.0, 3.0])).tolist()
        [0.0, 1.0]
    """

    max_slope: ClassVar[float] = 0.5
    _piecewise_linear: ClassVar[bool] = True

    def f(self, u: Array) -> Array:
        refuse_fork()
        return jnp.abs(u - 1) / 2

    def _conjugate(self, v: Array) -> Array:
        return jnp.maximum(v, -0.5)
