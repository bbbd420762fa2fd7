"""Where the barrier method starts on a standardised program, and which path it follows.

The path is u·z = μ·emphasis on each row and s·η_f = μ, as μ falls to 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kcmc_jax.models import AbstractDivergence
from kcmc_jax.program import Program
from kcmc_jax.solvers.newton.state import Iterate, piece_slopes, signs, total

_FEW_ROWS = 30


class Start(NamedTuple):
    """The first iterate, and each row's share of the barrier, which has mean 1."""

    iterate: Iterate
    emphasis: Float[Array, "#n"] | float = 1.0


def cold_start(program: Program) -> Start:
    """Start at η = 0 and near w = 1, with μ the size of the gain."""
    divergence = program.divergence
    low, high = (program.a - 1)[None], (program.b - 1)[None]
    if divergence is None:
        zero = jnp.zeros((), low.dtype)
        d = _just_inside(low, high, zero + 1)
        return Start(_linear_point(program, d, low, high, zero, zero, 1.0))
    if divergence._piecewise_linear:
        low, high = jnp.concatenate([0 * low, low]), jnp.concatenate([high, 0 * low])
        return _piecewise_start(program, divergence, low, high)
    return Start(_smooth_point(program, divergence, low, high))


def warm_start(program: Program, mu: Float[Array, ""]) -> Start:
    """Start a box at η = 0, known to be near the optimum, with each row on the path at μ."""
    e, span = -program.reward, program.b - program.a
    mu, zero = jnp.maximum(mu, program.eps), jnp.zeros_like(mu)
    x = e * span / (2 * mu)
    root = 1 + jnp.sqrt(1 + x**2)
    # The share of the span on the nearer side, in a form that does not cancel.
    near = 1 / (root + jnp.abs(x))
    u = span * jnp.where(jnp.stack([x < 0, x >= 0]), near, 1 - near)[:, None]
    d = program.a - 1 + u[0]
    u = jnp.where(span > 0, u, 1)
    z = jnp.where(span > 0, mu / u, 0)
    return Start(Iterate(d, u, zero, jnp.zeros_like(program.basis[0]), e, z, zero))


def _piecewise_start(
    program: Program, divergence: AbstractDivergence, low: Array, high: Array
) -> Start:
    """Start far over the budget, unless it moves only a few rows.

    Within the budget, the path brings η_f down past the rows that move, a few of them a step.
    From outside, with a thicker barrier on the rows of more pull, it takes a third of the steps.
    """
    e, free = -program.reward, program.room > 0
    pull = jnp.abs(e) + jnp.sqrt(jnp.mean(program.basis**2, axis=1)) + 0.1
    pull = jnp.where(free, pull, 1)
    many = divergence.budget * len(e) > _FEW_ROWS
    emphasis = jnp.where(many, pull / program.mean(pull), 1)
    reach = jnp.where(many, 1, jnp.maximum(divergence.budget, program.eps**2))
    above_all = 2 * jnp.max(jnp.where(free, jnp.abs(e), 0), initial=1) / piece_slopes(program)[0, 0]
    eta_f = jnp.where(many, 0.1, above_all) / jnp.maximum(divergence.budget, 1)
    d = _just_inside(low, high, reach)
    iterate = _linear_point(program, d, low, high, eta_f, piece_slopes(program), emphasis)
    return Start(iterate, emphasis)


def _linear_point(
    program: Program,
    d: Array,
    low: Array,
    high: Array,
    eta_f: Array,
    slope: Array,
    emphasis: Array | float,
) -> Iterate:
    """Give each row the multipliers that balance its pull, and then move them all inside."""
    e, (u, free) = -program.reward, _slacks(d, low, high, sides=2)
    z = jnp.maximum(signs(u) * (eta_f * slope - e), 0)
    mu = jnp.maximum(program.mean(total(jnp.where(free, u * z, 0))), program.eps**2)
    z = jnp.where(free, z + mu * emphasis / u, 0)
    s = jnp.zeros_like(mu) if program.divergence is None else mu / eta_f
    return Iterate(d, u, s, jnp.zeros_like(program.basis[0]), e, z, eta_f)


def _smooth_point(
    program: Program, divergence: AbstractDivergence, low: Array, high: Array
) -> Iterate:
    """Start near the solution for a parabola, which f nearly is under a small budget."""
    e, budget = -program.reward, jnp.maximum(divergence.budget, program.eps**2)
    curvature = 8 * divergence.f(jnp.asarray(1.5, e.dtype))
    # The root mean square of d that spends the budget.
    reach = jnp.sqrt(2 * budget / curvature)
    spread = jnp.maximum(jnp.sqrt(program.mean(program.room * e**2)), program.eps)
    d = _just_inside(low, high, reach)
    d += jnp.clip(0.8 * jnp.minimum(reach, 1) * e / spread, (low - d) / 2, (high - d) / 2)
    u, free = _slacks(d, low, high, sides=2 if program.boxed else 1)
    mu = program.mean(jnp.abs(e) * jnp.minimum(program.room, reach))
    mu = jnp.maximum(mu, program.eps * jnp.minimum(reach, 1))
    eta_f = jnp.where(reach < 1, spread / (curvature * reach), mu / budget)
    s = jnp.minimum(mu / eta_f, budget)
    # If the box binds before the budget does, the multipliers of its limits start larger.
    z = mu / u + jnp.maximum(-signs(u) * e, 0) * jnp.minimum(s / program.room**2, 1)
    return Iterate(d, u, s, jnp.zeros_like(program.basis[0]), e, jnp.where(free, z, 0), eta_f)


def _just_inside(low: Array, high: Array, reach: Array) -> Float[Array, "pieces n"]:
    """Return d = 0, moved inward by a share of `reach` where a limit lies at 0."""
    inward = 0.25 * jnp.minimum(jnp.minimum(high - low, 1), reach)
    return jnp.where(low == 0, inward, jnp.where(high == 0, -inward, 0))


def _slacks(
    d: Array, low: Array, high: Array, sides: int
) -> tuple[Float[Array, "sides pieces n"], Bool[Array, "sides pieces n"]]:
    """Return the slacks, and which of them are real; the others are 1."""
    u = jnp.stack([d - low, high - d][:sides])
    free = (high > low) & jnp.isfinite(u)
    return jnp.where(free, u, 1), free
