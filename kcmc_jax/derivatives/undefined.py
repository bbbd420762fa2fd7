"""What stands in the place of a derivative that does not exist: an error, or NaN.

A tangent times NaN would do in forward mode. In reverse mode it would also spoil the gradient of
every other result, whose cotangent there is 0. So each rule is given to JAX as the solve of a
singular system, for which both modes can be spelled out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

FIRST_ORDER_ONLY = (
    "A bound, its solution and its inference have a first derivative only. "
    "Take finite differences of the gradient."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(reason: str, tree: Any) -> Any:
    """Return `tree`. A derivative through it raises an error that gives `reason`."""
    return tree


@without_derivative.defjvp
def _refuse(reason: str, primals: tuple, tangents: tuple) -> Any:
    raise NotImplementedError(reason)


@jax.custom_jvp
def nan_where(failed: Array, x: Array) -> Array:
    """Return `x`, or if it `failed`, NaN with a derivative of NaN."""
    return jnp.where(failed, jnp.nan, x)


@nan_where.defjvp
def _nan_where_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return nan_where(*primals), undefined_result(primals[0], tangents[1])


def undefined_result(where: ArrayLike, tangent: Array) -> Array:
    """Return the tangent of a result, of which the marked entries have no derivative."""
    return _singular(where, tangent, lambda x: jnp.where(where, jnp.nan, x))


def undefined_direction(where: ArrayLike, tangent: Array) -> Array:
    """Return the tangent of an input, in whose marked entries there is no derivative."""
    return _singular(where, tangent, functools.partial(_nan_unless_zero, where))


def nan_if_moved(where: ArrayLike, tangent: Array) -> Array:
    """Return 0, to add to the tangent of a result that jumps once the marked entries move."""
    return undefined_direction(where, tangent) - tangent


def _nan_unless_zero(where: ArrayLike, x: Array) -> Array:
    return jnp.where(where & (x != 0), jnp.nan, x)


def _singular(where: ArrayLike, tangent: Array, forward: Callable[[Array], Array]) -> Array:
    return lax.custom_linear_solve(
        lambda x: jnp.where(where, 0, x),
        tangent,
        solve=lambda _, x: forward(x),
        transpose_solve=lambda _, x: _nan_unless_zero(where, x),
    )
