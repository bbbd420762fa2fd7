"""Primal-dual path following on a standardised program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.problem import Theta
from kcmc_jax.program import Program
from kcmc_jax.solvers.newton.initialization import Start
from kcmc_jax.solvers.newton.state import Cost, Iterate, cost_at, signs, total, weights_at
from kcmc_jax.support.linalg import cholesky, cholesky_solve, gram, largest, transposed

# Aim below the tolerance, since making the weights feasible adds to the gap.
_MARGIN = 0.01
# Stop after this many steps without a better gap.
_PATIENCE = 6
# Where f is nearly flat, the corrector can throw one row from limit to limit for ever. That shows
# as a rise of μ, and after this many the steps go without it.
_SETBACKS = 3


class _Path(NamedTuple):
    """What stays fixed from step to step."""

    program: Program
    columns: Float[Array, "D n"]
    free: Bool[Array, "sides pieces n"]
    emphasis: Float[Array, "#n"] | float
    ridge: Float[Array, "D D"] | None

    def moments(self, values: Float[Array, " n"]) -> Float[Array, " D"]:
        """Return mean(values·ψ), which is twice as fast from the columns."""
        return self.columns @ (self.program.mass * values)

    def unmet(self, d: Float[Array, " n"], eta: Float[Array, " D"]) -> Float[Array, " D"]:
        """Return the gradient in η of the Lagrangian, at the weights 1 + d."""
        return self.moments(d) if self.ridge is None else self.moments(d) + self.ridge @ eta


class _Search(NamedTuple):
    """The state of the loop: the current iterate, and the best answer so far."""

    iterate: Iterate
    steps: Int[Array, ""]
    theta: Theta
    weights: Float[Array, " n"]
    error: Float[Array, ""]
    idle: Int[Array, ""]
    mu: Float[Array, ""]
    setbacks: Int[Array, ""]
    done: Array


def follow_path(
    program: Program,
    start: Start,
    tolerance: float,
    floor: Float[Array, ""],
    max_steps: int | Array,
    ridge: Float[Array, "D D"] | None = None,
) -> tuple[Theta, Float[Array, " n"], Int[Array, ""]]:
    """Return θ, nearly feasible weights and the number of steps.

    A gap under `floor` is noise. With `ridge`, ηᵀ·ridge·η/2 is added to the gain.
    """
    iterate, floor = start.iterate, jnp.maximum(floor, program.eps**2)
    path = _Path(program, transposed(program.basis), iterate.z > 0, start.emphasis, ridge)

    def advance(search: _Search) -> _Search:
        iterate, weights = search.iterate, weights_at(program, search.iterate)
        cost = cost_at(program, iterate, weights)
        attained, error = _progress(path, iterate, cost)
        better = (error < search.error) | (jnp.isinf(error) & jnp.isinf(search.error))
        theta, weights, best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (Theta(iterate.eta, iterate.eta_f), weights, error),
            (search.theta, search.weights, search.error),
        )
        # While μ is large the error may rise for a while, and that is no stall.
        mu = _mu(path, iterate)
        late = mu < 0.1 * tolerance * attained + floor
        idle = jnp.where(better & (error < 0.9 * search.error), 0, search.idle + late)
        done = error <= _MARGIN * tolerance * attained + floor / 16
        done |= jnp.isnan(error) | (idle >= _PATIENCE) | (search.steps >= max_steps)
        setbacks = search.setbacks + (mu > search.mu)
        iterate = lax.cond(done, lambda: iterate, lambda: _step(path, iterate, cost, mu, setbacks))
        return _Search(
            iterate, search.steps + ~done, theta, weights, best, idle, mu, setbacks, done
        )

    zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(floor, jnp.inf)
    theta, weights = Theta(iterate.eta, iterate.eta_f), jnp.ones_like(program.reward)
    search = _Search(iterate, zero, theta, weights, unknown, zero, unknown, zero, jnp.array(False))
    search = lax.while_loop(lambda search: ~search.done, advance, search)
    return search.theta, search.weights, search.steps


def _step(path: _Path, iterate: Iterate, cost: Cost, mu: Array, setbacks: Array) -> Iterate:
    """Take Mehrotra's step: predict how far μ can fall, then aim there with a correction."""
    program = path.program
    linear = _is_linear(program)
    newton = _linearise(path, iterate, cost)
    wary = False if linear else setbacks >= _SETBACKS

    def aim(stage: int, state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        _, row_target, budget_target = state
        direction = newton(row_target, budget_target)
        # A curved f departs from its model along the step, so it keeps further from the limits.
        share = jnp.where(stage == 0, 1, 0.995 if linear else 0.99)
        trial = _move(program, iterate, direction, share.astype(mu.dtype))
        centring = jnp.clip((_mu(path, trial) / mu) ** 3, 0 if linear else 0.003, 1)
        target = mu * jnp.where(wary, jnp.maximum(centring, 0.1), centring)
        row_target = target * path.emphasis - jnp.where(wary, 0, direction.u * direction.z)
        return trial, row_target, target - jnp.where(wary, 0, direction.s * direction.eta_f)

    # A loop of two, so that the code is compiled once.
    return lax.fori_loop(
        0, 2, aim, (iterate, jnp.zeros_like(iterate.u), jnp.zeros_like(iterate.s))
    )[0]


def _linearise(path: _Path, iterate: Iterate, cost: Cost) -> Callable[[Array, Array], Iterate]:
    """Factor the Newton system, and return the direction toward given u·z and s·η_f."""
    program, free = path.program, path.free
    divergence, sign = program.divergence, signs(iterate.u)
    stiffness = iterate.eta_f * cost.curvature + total(iterate.z / iterate.u, keep=2)
    # A proximal term, which keeps a few very free rows from drowning the others in rounding.
    # It lets h overshoot a little, so it is weak where the loss is steep at its domain's edge.
    stiffness += (
        program.eps ** (0.55 if program.boxed or _is_linear(program) else 0.8) / program.room
    )
    q = jnp.where(free[0], 1 / stiffness, 0)
    system = gram(program.basis, program.mass * total(q), path.columns)
    if path.ridge is not None:
        system += path.ridge
    if divergence is not None:
        cross = -path.moments(total(q * cost.slope))
        corner = program.mean(total(q * cost.slope**2)) + iterate.s / iterate.eta_f
        system = jnp.block([[system, cross[:, None]], [cross, corner]])
    factor = cholesky(system)

    def direction(row_target: Array, budget_target: Array) -> Iterate:
        push = jnp.where(free, row_target / iterate.u, 0)
        force = iterate.e - iterate.eta_f * cost.slope + total(sign * push, keep=2)
        right = -path.unmet(total(iterate.d + q * force), iterate.eta)
        if divergence is None:
            eta, eta_f, s = cholesky_solve(factor, right), iterate.eta_f, iterate.s
        else:
            excess = cost.total - divergence.budget + budget_target / iterate.eta_f
            excess += program.mean(total(cost.slope * q * force))
            solved = cholesky_solve(factor, jnp.append(right, excess))
            eta, eta_f = solved[:-1], solved[-1]
            s = (budget_target - iterate.s * eta_f) / iterate.eta_f - iterate.s
        e = program.basis @ eta
        d = q * (e - cost.slope * eta_f + force)
        u = jnp.where(free, sign * d, 0)
        return Iterate(d, u, s, eta, e, push - iterate.z * (1 + u / iterate.u), eta_f)

    return direction


def _move(program: Program, iterate: Iterate, direction: Iterate, share: Array) -> Iterate:
    """Go a full step, or `share` of the way to the nearest limit."""
    falls = -direction.u / iterate.u, jnp.where(iterate.z > 0, -direction.z / iterate.z, 0)
    primal, dual = largest(*falls)
    if program.divergence is not None:
        primal = jnp.maximum(primal, -direction.s / iterate.s)
        dual = jnp.maximum(dual, -direction.eta_f / iterate.eta_f)
        if not program.divergence._piecewise_linear:
            primal = dual = jnp.maximum(primal, dual)
    primal, dual = share / jnp.maximum(primal, share), share / jnp.maximum(dual, share)
    lengths = Iterate(primal, primal, primal, dual, dual, dual, dual)
    return jax.tree.map(lambda x, length, step: x + length * step, iterate, lengths, direction)


def _mu(path: _Path, iterate: Iterate) -> Array:
    """Return the mean product of a slack and its multiplier."""
    program = path.program
    pairs = program.mean(path.emphasis * total(path.free.astype(iterate.u.dtype)))
    pairs += program.divergence is not None
    return (program.mean(total(iterate.u * iterate.z)) + iterate.s * iterate.eta_f) / pairs


def _progress(path: _Path, iterate: Iterate, cost: Cost) -> tuple[Array, Array]:
    """Return the gain of the weights, and an estimate of the gap once they are made feasible."""
    program = path.program
    d, divergence = total(iterate.d), program.divergence
    attained = program.mean(d * iterate.e)
    e, error = iterate.e, jnp.zeros_like(attained)
    if divergence is not None and _is_linear(program) and not program.boxed:
        # The optimum lies on the edge of the domain, and a point just outside is moved in.
        e = jnp.minimum(e, iterate.eta_f * divergence.max_slope * (1 - 4 * program.eps))
        beyond = jnp.max(program.room * (iterate.e - e))
        error += beyond * jnp.minimum(divergence.budget, 1) / divergence.max_slope
    error += jnp.abs(program.gain(e, iterate.eta_f) - attained)
    size = jnp.sqrt(program.mean(program.room))
    reach = jnp.maximum(program.mean(jnp.abs(d)), program.eps**2)
    error += jnp.abs(attained) * jnp.linalg.norm(path.unmet(d, iterate.eta)) * size / reach
    if divergence is not None:
        over = jnp.maximum(cost.total - divergence.budget, 0)
        error += jnp.abs(attained) * jnp.where(over > 0, over / cost.total, 0)
    return attained, error


def _is_linear(program: Program) -> bool:
    return program.divergence is None or program.divergence._piecewise_linear
