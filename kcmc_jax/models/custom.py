"""A divergence from the user's own f, whose conjugate is found numerically."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kcmc_jax.models.base import AbstractDivergence, Level, as_level
from kcmc_jax.support.checks import is_concrete
from kcmc_jax.support.forks import refuse_fork

_PROBES = np.exp(np.linspace(-3, 3, 61))


class Divergence(AbstractDivergence[Level]):
    """The mean of your own f(w) is at most `budget`.

    Args:
        f: a smooth, strictly convex function of one number u > 0, written with `jax.numpy`.
            Its tangent at 1 is subtracted, so `u * log(u)` gives `KL`.
        budget: one number, or a list for a sweep.

    Examples:
        >>> Divergence(lambda u: u**2, 0.05).f(jnp.array([1.0, 3.0])).tolist()
        [0.0, 4.0]
    """

    _function: Callable[[Array], Array] = eqx.field(static=True)
    # Part of the key of compiled code: a function that reads a global may have changed since.
    _samples: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, f: Callable[[Array], Array], budget: Level) -> None:
        refuse_fork()
        self._function, self._samples = f, _sample(f)
        self.budget = as_level("budget", budget)

    def f(self, u: Array) -> Array:
        refuse_fork()
        u = jnp.maximum(u, _smallest(u))
        derivatives, function = [], self._function
        for _ in range(5):
            derivatives.append(function(jnp.ones((), u.dtype)))
            function = jax.jacfwd(function)
        f0, f1, f2, f3, f4 = derivatives
        d = u - 1
        # Near 1 the subtraction below cancels, and a Taylor series keeps more digits.
        near = jnp.abs(d) < float(jnp.finfo(u.dtype).eps) ** 0.2
        near &= jnp.isfinite(f2 + f3 + f4)
        f2, f3, f4 = jnp.nan_to_num(jnp.stack([f2, f3, f4]), posinf=0, neginf=0)
        series = d**2 * (f2 / 2 + d * (f3 / 6 + d * f4 / 24))
        direct = jnp.vectorize(self._function)(u) - f0 - f1 * d
        return jnp.where(near, series, direct).astype(u.dtype)

    @property
    def max_slope(self) -> Array:
        largest = 1 / _smallest(jnp.asarray(self.budget))
        return jnp.nan_to_num(self.slope(largest), nan=jnp.inf, posinf=jnp.inf)

    def tilt(self, v: Array) -> Array:
        refuse_fork()
        return _tilt(self.curvature, v, self._solve_slope(v))

    def _solve_slope(self, v: Array) -> Array:
        """Solve f′(u) = v by bisection on log u."""
        v, smallest = lax.stop_gradient(v), _smallest(v)

        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            log_u, step = state
            slope = self.slope(jnp.exp(log_u))
            rise = jnp.where(jnp.isnan(slope), log_u < 0, slope < v)
            return log_u + jnp.where(rise, step, -step), step / 2

        reach = -jnp.log(smallest)
        halvings = jnp.finfo(v.dtype).nmant + 8
        log_u, _ = lax.fori_loop(0, halvings, halve, (jnp.zeros_like(v), reach / 2))
        edge = 0.999 * reach
        return jnp.where(log_u > edge, jnp.inf, jnp.where(log_u < -edge, 0, jnp.exp(log_u)))

    def _conjugate(self, v: Array) -> Array:
        u = jnp.minimum(self._solve_slope(v), 1 / _smallest(v))
        # At a tiny v the rounding of u costs more than u gains, and a huge η_f would magnify that.
        u = jnp.where((u - 1) * v < self.f(u), 1, u)
        return _legendre(self.curvature, v, u, self.f(u))

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "f")
        return super().__repr__().replace("(", f"({name}, ", 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tilt(curvature: Callable[[Array], Array], v: Array, u: Array) -> Array:
    """Return the u that solves f′(u) = v, with all its derivatives in v."""
    return u


@_tilt.defjvp
def _tilt_jvp(curvature: Callable[[Array], Array], primals: tuple, tangents: tuple) -> tuple:
    u = _tilt(curvature, *primals)
    inside = (u > 0) & jnp.isfinite(u)
    bend = curvature(jnp.where(inside, u, 1))
    return u, tangents[0] * jnp.where(inside & (bend > 0), 1 / jnp.where(bend > 0, bend, 1), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _legendre(curvature: Callable[[Array], Array], v: Array, u: Array, cost: Array) -> Array:
    """Return f*(v) from the u that attains it, which is also its slope."""
    return u * v - cost


@_legendre.defjvp
def _legendre_jvp(curvature: Callable[[Array], Array], primals: tuple, tangents: tuple) -> tuple:
    return _legendre(curvature, *primals), _tilt(curvature, *primals[:2]) * tangents[0]


def _smallest(like: Array) -> Array:
    """Weights below this count as 0, and weights above its inverse as infinite."""
    return jnp.asarray(jnp.finfo(like.dtype).eps ** 2, like.dtype)


def _sample(f: Callable[[Array], Array]) -> tuple[float, ...]:
    """Return f on a grid, after checking there that it is finite, smooth and convex."""
    if not callable(f):
        raise TypeError(f"`f` must be a function, as in Divergence(f, budget). Got {f!r}.")
    with jax.ensure_compile_time_eval():
        u = jnp.asarray(_PROBES)
        try:
            values, slopes = jax.vmap(jax.value_and_grad(f))(u)
            around_one = jax.vmap(jax.grad(f))(jnp.array([1 - 1e-5, 1 + 1e-5]))
        except TypeError as error:
            raise ValueError(
                "`f` must map one number to one number, and be written with `jax.numpy`."
            ) from error
    if not is_concrete(values):
        raise ValueError("`f` may not close over a traced value. Only `budget` can be traced.")
    values, slopes = np.asarray(values), np.asarray(slopes)
    if not (finite := np.isfinite(values) & np.isfinite(slopes)).all():
        raise ValueError(f"`f` must be finite for u > 0, but is not at {_PROBES[~finite][0]:.3g}.")
    rises = np.diff(slopes)
    if np.diff(np.asarray(around_one))[0] > 0.01 * (slopes[-1] - slopes[0]) > 0:
        raise ValueError("`f` must be smooth, but has a kink at 1. For |u − 1| use TotalVariation.")
    if (falls := rises < -1e-5 * np.abs(slopes[1:])).any():
        raise ValueError(
            f"`f` must be convex, but its slope falls near {_PROBES[1:][falls][0]:.3g}."
        )
    if not (rises[29:31] > 0).all():
        raise ValueError("`f` must be strictly convex, but is linear next to 1.")
    return tuple(values.tolist())
