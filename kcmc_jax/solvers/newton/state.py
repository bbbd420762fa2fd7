"""An iterate of the barrier method, and the quantities read off it.

The unknown is d = w − 1. Under a piecewise linear f it is split into a rise and a fall, each of
which has a linear cost, so row variables have shape (pieces, n). Each piece has a slack u and a
multiplier z for its lower and, if there is one, its upper limit: shape (sides, pieces, n).
The budget has the slack s and the multiplier η_f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.program import Program


class Iterate(NamedTuple):
    """An iterate, or a direction from one. z is 0 where there is no limit or no room."""

    d: Float[Array, "pieces n"]
    u: Float[Array, "sides pieces n"]
    s: Float[Array, ""]
    eta: Float[Array, " D"]
    e: Float[Array, " n"]
    z: Float[Array, "sides pieces n"]
    eta_f: Float[Array, ""]


class Cost(NamedTuple):
    """The mean of f, and its first two derivatives on each piece."""

    total: Float[Array, ""]
    slope: Float[Array, "pieces n"]
    curvature: Float[Array, "pieces n"]


def weights_at(program: Program, iterate: Iterate) -> Float[Array, " n"]:
    """Return w."""
    d = total(iterate.d)
    if len(iterate.d) > 1 or program.divergence is None:
        return 1 + d
    # Near 0, where f may be steep, the slack has digits that 1 + d has lost.
    return jnp.where(d < -0.5, program.a + iterate.u[0, 0], 1 + d)


def cost_at(program: Program, iterate: Iterate, weights: Float[Array, " n"]) -> Cost:
    """Return the cost of the iterate, whose w is `weights`."""
    divergence, zero = program.divergence, jnp.zeros_like(iterate.s)
    if divergence is None:
        return Cost(zero, zero, zero)
    if divergence._piecewise_linear:
        slope = piece_slopes(program)
        return Cost(program.mean(total(slope * iterate.d)), slope, zero)
    mean = program.mean(divergence.f(weights))
    curvature = jnp.maximum(divergence.curvature(weights), 0)
    return Cost(mean, divergence.slope(weights)[None], curvature[None])


def piece_slopes(program: Program) -> Float[Array, "2 1"]:
    """Return the slope of a piecewise linear f on the rise and on the fall."""
    assert program.divergence is not None
    return program.divergence.slope(jnp.array([[1.5], [0.5]], program.reward.dtype))


def signs(u: Float[Array, "sides pieces n"]) -> Float[Array, "sides 1 1"]:
    """Return how the slack of each side moves with d."""
    return jnp.array([1, -1][: len(u)], u.dtype)[:, None, None]


def total(x: Array, keep: int = 1) -> Array:
    """Sum over the short leading axes, term by term, which XLA fuses into its neighbours."""
    while x.ndim > keep:
        x = sum(x[1:], x[0])
    return x
