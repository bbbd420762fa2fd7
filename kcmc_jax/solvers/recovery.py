"""Nearly feasible weights for the certificate, from the rough θ of a first-order method.

The weights that a rough θ implies miss the moments, and mending that by a plain projection would
cost far more than θ's own error. So damped Newton steps on the smoothed gain move only the rows
near their kinks until the moments hold. A step needs nothing but sums over the rows, which lets a
stream take the same steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.certificate import certify, feasible_weights, step_inside
from kcmc_jax.problem import Solution, Theta
from kcmc_jax.program import Program, Standardised
from kcmc_jax.rows import cholesky, cholesky_solve
from kcmc_jax.solvers.smoothing import Position, Smoothed, best_eta_f, keep_feasible, row_lengths

MAX_PASSES = 100


class Reading(NamedTuple):
    """The means over the rows that one step needs."""

    value: Float[Array, ""]
    gradient: Position
    hessian: Float[Array, "D+1 D+1"]
    gain: Float[Array, ""]
    error: Float[Array, ""]


class Goal(NamedTuple):
    """When to stop. `gain` is that of the θ to be certified."""

    tolerance: float
    gain: Float[Array, ""]
    fragility: Float[Array, ""]


class Recovery(NamedTuple):
    """The last accepted position with its reading, and what to read next."""

    x: Position
    reading: Reading
    trial: Position
    width: Float[Array, ""]
    damping: Float[Array, ""]
    passes: Int[Array, ""]
    done: Bool[Array, ""]


def read(smoothed: Smoothed, x: Position, width: Float[Array, ""]) -> Reading:
    """Take one pass over the rows."""
    smoothed = dataclasses.replace(smoothed, width=width)
    return Reading(*smoothed.value_and_gradient(x), smoothed.hessian(x), *smoothed.gain_and_error(x))


def fragility(smoothed: Smoothed) -> Float[Array, ""]:
    """Return the share of the gain that `feasible_weights` may give up for a unit of gradient."""
    program, units = smoothed.program, smoothed.units
    nearest = jnp.maximum(jnp.minimum(1 - program.a, program.b - 1), program.eps)
    return jnp.max(program.room * row_lengths(program) / nearest) * units.gain / units.theta[0]


def begin(x: Position, width: Float[Array, ""]) -> Recovery:
    """Return the state whose first reading is accepted whatever it is."""
    unknown = jnp.full_like(width, jnp.inf)
    blank = Reading(unknown, jnp.zeros_like(x), jnp.zeros_like(jnp.outer(x, x)), unknown, unknown)
    return Recovery(x, blank, x, width, jnp.ones_like(width), jnp.int32(0), jnp.array(False))


def advance(state: Recovery, new: Reading, goal: Goal) -> Recovery:
    """Accept or refuse the trial that `new` was read at, and choose the next one."""
    eps, old, move = jnp.finfo(state.x.dtype).eps, state.reading, state.trial - state.x
    # Where the values differ by rounding alone, the gradient decides.
    calmer = _unmet(state.trial, new) < 0.9 * _unmet(state.x, old)
    level = jnp.abs(new.value - old.value) <= 64 * eps * jnp.abs(new.gain)
    accepted = jnp.where(level, calmer, new.value < old.value)
    x, reading = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old), (state.trial, new), (state.x, old)
    )
    unmet, size = _unmet(x, reading), jnp.abs(reading.gain)
    # A refused move sets the damping that would have made it a few times shorter.
    needed = 3 / jnp.maximum(jnp.linalg.norm(move), eps)
    damping = jnp.where(accepted, state.damping / 3, jnp.maximum(3 * state.damping, needed))

    # Weights far better than the θ that they certify would not shrink the gap.
    allowed = jnp.maximum(goal.tolerance * size / 4, (goal.gain - reading.gain) / 16)
    stuck = ~accepted & (level | (jnp.linalg.norm(move) <= eps))
    narrow = (reading.error > allowed) & ((unmet < reading.error) | stuck) & (state.width > eps)
    mended = unmet * jnp.maximum(goal.fragility * size, 1) <= allowed
    done = (~narrow & (stuck | mended)) | (state.passes + 1 >= MAX_PASSES)
    narrow &= ~done

    trial = jnp.where(narrow, x, _damped_step(x, reading, damping * unmet))
    reading = reading._replace(value=jnp.where(narrow, jnp.inf, reading.value))
    width = jnp.where(narrow, state.width / 4, state.width)
    damping = jnp.where(narrow, jnp.minimum(damping, 1 / width), damping)
    return Recovery(x, reading, trial, width, damping, state.passes + 1, done)


def recover(smoothed: Smoothed, x: Position, goal: Goal) -> Float[Array, " n"]:
    """Return weights that keep their limits and all but meet the moments and the budget."""
    end = lax.while_loop(
        lambda state: ~state.done,
        lambda state: advance(state, read(smoothed, state.trial, state.width), goal),
        begin(x, smoothed.width),
    )
    return dataclasses.replace(smoothed, width=end.width).weights(end.x)


def conclude(
    program: Program,
    standard: Standardised,
    eta: Float[Array, " D"],
    start: tuple[Smoothed, Position],
    tolerance: float,
    steps: Int[Array, ""],
    out_of_steps: Bool[Array, ""] | bool,
) -> Solution:
    """Certify `eta`, given in the caller's basis, with weights recovered from `start`."""
    smoothed, x = start
    e = program.residual(eta) / standard.scale
    eta_f = best_eta_f(program, e)
    goal = Goal(tolerance, program.gain(e, eta_f) / smoothed.units.gain, fragility(smoothed))
    weights = feasible_weights(standard.program, recover(smoothed, x, goal))
    theta = step_inside(program, standard, Theta(eta, standard.scale * eta_f))
    return certify(program, theta, weights, steps, tolerance, out_of_steps)


def _unmet(x: Position, reading: Reading) -> Float[Array, ""]:
    """Return the size of the gradient, less the part that pushes η_f below 0."""
    gradient = reading.gradient
    return jnp.linalg.norm(gradient.at[-1].min(x[-1]))


def _damped_step(x: Position, reading: Reading, ridge: Float[Array, ""]) -> Position:
    """Take Newton's step, with η_f sent to 0 if it alone would go there."""
    system, gradient = reading.hessian + ridge * jnp.eye(len(x), dtype=x.dtype), reading.gradient
    slack = gradient[-1] > x[-1] * system[-1, -1]
    free = jnp.ones_like(x).at[-1].set(jnp.where(slack, 0, 1))
    forced = (free - 1) * x
    factor = cholesky(system * free * free[:, None])
    return keep_feasible(x + forced - cholesky_solve(factor, free * (gradient + system @ forced)))
