"""Primal-dual path following on a standardised program.

The unknown is d = w − 1. Under a piecewise linear f it is split into a rise and a fall, each of
which has a linear cost, so row variables have shape (pieces, n). Each piece has a slack u and a
multiplier z for its lower and, if there is one, its upper limit: shape (sides, pieces, n).
The budget has the slack s and the multiplier η_f. The path is u·z = s·η_f = μ, as μ falls to 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from kcmc_jax.problem import Theta
from kcmc_jax.program import Program
from kcmc_jax.rows import cholesky, cholesky_solve, gram, largest, transposed

# Aim below the tolerance, since making the weights feasible adds to the gap.
_MARGIN = 0.01
# Stop after this many steps without a better gap.
_PATIENCE = 6


class Point(NamedTuple):
    """An iterate, or a direction from one."""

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


class Search(NamedTuple):
    """The state of the loop: the current point, and the best answer so far."""

    point: Point
    steps: Int[Array, ""]
    theta: Theta
    weights: Float[Array, " n"]
    error: Float[Array, ""]
    idle: Int[Array, ""]
    done: Array


def follow_path(
    program: Program,
    tolerance: float,
    floor: Float[Array, ""],
    max_steps: int | Array,
    mu: Array | None = None,
) -> tuple[Theta, Float[Array, " n"], Int[Array, ""]]:
    """Return θ, nearly feasible weights and the number of steps."""
    point = _start(program) if mu is None else _start_on_path(program, mu)
    floor = jnp.maximum(floor, program.eps**2)
    free, columns = point.z > 0, transposed(program.basis)

    def advance(search: Search) -> Search:
        point, weights = search.point, _weights(program, search.point)
        cost = _cost(program, point, weights)
        attained, error = _progress(program, point, cost)
        better = (error < search.error) | (jnp.isinf(error) & jnp.isinf(search.error))
        theta, weights, best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (Theta(point.eta, point.eta_f), weights, error),
            (search.theta, search.weights, search.error),
        )
        # While μ is large the error may rise for a while, and that is no stall.
        late = _mu(program, point, free) < 0.1 * tolerance * attained + floor
        idle = jnp.where(better & (error < 0.9 * search.error), 0, search.idle + late)
        done = error <= _MARGIN * tolerance * attained + floor / 16
        done |= jnp.isnan(error) | (idle >= _PATIENCE) | (search.steps >= max_steps)
        point = lax.cond(done, lambda: point, lambda: _step(program, columns, point, cost, free))
        return Search(point, search.steps + ~done, theta, weights, best, idle, done)

    zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(floor, jnp.inf)
    theta, weights = Theta(point.eta, point.eta_f), jnp.ones_like(program.reward)
    search = Search(point, zero, theta, weights, unknown, zero, jnp.array(False))
    search = lax.while_loop(lambda search: ~search.done, advance, search)
    return search.theta, search.weights, search.steps


def _start(program: Program) -> Point:
    """Start at w = 1, or just inside a limit that lies there, with μ the size of the gain."""
    divergence, e = program.divergence, -program.reward
    low, high = (program.a - 1)[None], (program.b - 1)[None]
    zero = jnp.zeros((), e.dtype)
    eta_f, s, reach, slope = zero, zero, zero + jnp.inf, zero
    if divergence is not None and divergence.piecewise_linear:
        low, high = jnp.concatenate([0 * low, low]), jnp.concatenate([high, 0 * low])
        reach = jnp.maximum(divergence.budget, program.eps**2)
        slope = _piece_slopes(program)
        eta_f = 2 * jnp.max(jnp.where(program.room > 0, jnp.abs(e), 0), initial=1) / slope[0, 0]
        eta_f, s = eta_f / jnp.maximum(reach, 1), reach / 2
    elif divergence is not None:
        # Exact for a small budget, under which f is nearly a parabola.
        curvature = 8 * divergence.f(zero + 1.5)
        s = jnp.maximum(divergence.budget, program.eps**2)
        reach = jnp.sqrt(2 * s / curvature)
    inward = 0.25 * jnp.minimum(jnp.minimum(high - low, 1), reach)
    d = jnp.where(low == 0, inward, jnp.where(high == 0, -inward, 0))
    if divergence is not None and not divergence.piecewise_linear:
        spread = jnp.maximum(jnp.sqrt(program.mean(program.room * e**2)), program.eps)
        d += jnp.clip(0.8 * jnp.minimum(reach, 1) * e / spread, (low - d) / 2, (high - d) / 2)
    u = jnp.stack([d - low, high - d])
    if not program.boxed and len(d) == 1:
        u = u[:1]
    free = (high > low) & jnp.isfinite(u)
    u = jnp.where(free, u, 1)
    pull = _signs(u) * (eta_f * slope - e)
    if divergence is not None and not divergence.piecewise_linear:
        mu = program.mean(jnp.abs(e) * jnp.minimum(program.room, reach))
        mu = jnp.maximum(mu, program.eps * jnp.minimum(reach, 1))
        eta_f = jnp.where(reach < 1, spread / (curvature * reach), mu / s)
        s = jnp.minimum(mu / eta_f, s)
        z = mu / u + jnp.maximum(pull, 0) * jnp.minimum(s / program.room**2, 1)
    else:
        z = jnp.maximum(pull, 0)
        mu = program.mean(_total(jnp.where(free, u * z, 0)))
        z += jnp.maximum(mu, program.eps**2) / u
    return Point(d, u, s, jnp.zeros_like(program.basis[0]), e, jnp.where(free, z, 0), eta_f)


def _start_on_path(program: Program, mu: Array) -> Point:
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
    return Point(d, u, zero, jnp.zeros_like(program.basis[0]), e, z, zero)


def _step(program: Program, columns: Array, point: Point, cost: Cost, free: Array) -> Point:
    """Take Mehrotra's step: predict how far μ can fall, then aim there with a correction."""
    linear = program.divergence is None or program.divergence.piecewise_linear
    newton = _linearise(program, columns, point, cost, free)
    mu = _mu(program, point, free)

    def aim(stage: int, state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        _, row_target, budget_target = state
        direction = newton(row_target, budget_target)
        share = jnp.where(stage == 0, 1, 0.995 if linear else 0.99)
        trial = _move(program, point, direction, share.astype(mu.dtype))
        centring = jnp.clip((_mu(program, trial, free) / mu) ** 3, 0 if linear else 0.003, 1)
        row_target = centring * mu - direction.u * direction.z
        return trial, row_target, centring * mu - direction.s * direction.eta_f

    # A loop of two, so that the code is compiled once.
    return lax.fori_loop(0, 2, aim, (point, jnp.zeros_like(point.u), jnp.zeros_like(point.s)))[0]


def _linearise(
    program: Program, columns: Array, point: Point, cost: Cost, free: Array
) -> Callable[[Array, Array], Point]:
    """Factor the Newton system, and return the direction toward given u·z and s·η_f."""
    divergence, signs = program.divergence, _signs(point.u)
    stiffness = point.eta_f * cost.curvature + _total(point.z / point.u, keep=2)
    # A proximal term, which keeps a few very free rows from drowning the others in rounding.
    # It lets h overshoot a little, which without a box may leave the domain, so there it is weak.
    stiffness += program.eps ** (0.55 if program.boxed else 0.8) / program.room
    q = jnp.where(free[0], 1 / stiffness, 0)
    system = gram(program.basis, program.mass * _total(q), columns)
    if divergence is not None:
        cross = -program.moments(_total(q * cost.slope))
        corner = program.mean(_total(q * cost.slope**2)) + point.s / point.eta_f
        system = jnp.block([[system, cross[:, None]], [cross, corner]])
    factor = cholesky(system)

    def direction(row_target: Array, budget_target: Array) -> Point:
        push = jnp.where(free, row_target / point.u, 0)
        force = point.e - point.eta_f * cost.slope + _total(signs * push, keep=2)
        right = -program.moments(_total(point.d + q * force))
        if divergence is None:
            eta, eta_f, s = cholesky_solve(factor, right), point.eta_f, point.s
        else:
            excess = cost.total - divergence.budget + budget_target / point.eta_f
            excess += program.mean(_total(cost.slope * q * force))
            solved = cholesky_solve(factor, jnp.append(right, excess))
            eta, eta_f = solved[:-1], solved[-1]
            s = (budget_target - point.s * eta_f) / point.eta_f - point.s
        e = program.basis @ eta
        d = q * (e - cost.slope * eta_f + force)
        u = jnp.where(free, signs * d, 0)
        return Point(d, u, s, eta, e, push - point.z * (1 + u / point.u), eta_f)

    return direction


def _move(program: Program, point: Point, direction: Point, share: Array) -> Point:
    """Go a full step, or `share` of the way to the nearest limit."""
    falls = -direction.u / point.u, jnp.where(point.z > 0, -direction.z / point.z, 0)
    primal, dual = largest(*falls)
    if program.divergence is not None:
        primal = jnp.maximum(primal, -direction.s / point.s)
        dual = jnp.maximum(dual, -direction.eta_f / point.eta_f)
        if not program.divergence.piecewise_linear:
            primal = dual = jnp.maximum(primal, dual)
    primal, dual = share / jnp.maximum(primal, share), share / jnp.maximum(dual, share)
    lengths = Point(primal, primal, primal, dual, dual, dual, dual)
    return jax.tree.map(lambda x, length, step: x + length * step, point, lengths, direction)


def _mu(program: Program, point: Point, free: Array) -> Array:
    """Return the mean product of a slack and its multiplier."""
    pairs = program.mean(_total(free.astype(point.u.dtype))) + (program.divergence is not None)
    return (program.mean(_total(point.u * point.z)) + point.s * point.eta_f) / pairs


def _progress(program: Program, point: Point, cost: Cost) -> tuple[Array, Array]:
    """Return the gain of the weights, and an estimate of the gap once they are made feasible."""
    d = _total(point.d)
    attained = program.mean(d * point.e)
    error = jnp.abs(program.gain(point.e, point.eta_f) - attained)
    size = jnp.sqrt(program.mean(program.room))
    reach = jnp.maximum(program.mean(jnp.abs(d)), program.eps**2)
    error += jnp.abs(attained) * jnp.linalg.norm(program.moments(d)) * size / reach
    if program.divergence is not None:
        over = jnp.maximum(cost.total - program.divergence.budget, 0)
        error += jnp.abs(attained) * jnp.where(over > 0, over / cost.total, 0)
    return attained, error


def _cost(program: Program, point: Point, weights: Array) -> Cost:
    divergence, zero = program.divergence, jnp.zeros_like(point.s)
    if divergence is None:
        return Cost(zero, zero, zero)
    if divergence.piecewise_linear:
        slope = _piece_slopes(program)
        return Cost(program.mean(_total(slope * point.d)), slope, zero)
    total = program.mean(divergence.f(weights))
    curvature = jnp.maximum(divergence.curvature(weights), 0)
    return Cost(total, divergence.slope(weights)[None], curvature[None])


def _piece_slopes(program: Program) -> Float[Array, "2 1"]:
    assert program.divergence is not None
    return program.divergence.slope(jnp.array([[1.5], [0.5]], program.reward.dtype))


def _weights(program: Program, point: Point) -> Float[Array, " n"]:
    d = _total(point.d)
    if len(point.d) > 1 or program.divergence is None:
        return 1 + d
    # Near 0, where f may be steep, the slack has digits that 1 + d has lost.
    return jnp.where(d < -0.5, program.a + point.u[0, 0], 1 + d)


def _signs(u: Array) -> Array:
    """Return how the slack of each side moves with d."""
    return jnp.array([1, -1][: len(u)], u.dtype)[:, None, None]


def _total(x: Array, keep: int = 1) -> Array:
    """Sum over the short leading axes, term by term, which XLA fuses into its neighbours."""
    while x.ndim > keep:
        x = sum(x[1:], x[0])
    return x
