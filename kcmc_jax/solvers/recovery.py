"""Nearly feasible weights for the certificate, from the rough θ of a minibatch method.

The weights that a rough θ implies miss the moments, and mending that by a plain projection would
cost far more than θ's own error. So damped Newton steps on the smoothed gain move only the rows
near their kinks until the moments hold. A step needs nothing but sums over the rows, which lets a
stream take the same steps.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.rows import cholesky, cholesky_solve
from kcmc_jax.solvers.smoothing import Position, Smoothed, keep_feasible, row_lengths

_MAX_PASSES = 200


class Reading(NamedTuple):
    """The smoothed gain and its gradient, the exact gain, and what the weights forgo of that."""

    value: Float[Array, ""]
    gradient: Position
    gain: Float[Array, ""]
    error: Float[Array, ""]


class Goal(NamedTuple):
    """When to stop. `gain` is that of the θ to be certified."""

    tolerance: float
    gain: Float[Array, ""]
    fragility: Float[Array, ""]


class Recovery(NamedTuple):
    """The last accepted position with its reading, and what to read next.

    `radius` is how far the next step is expected to go.
    """

    x: Position
    reading: Reading
    trial: Position
    width: Float[Array, ""]
    radius: Float[Array, ""]
    passes: Int[Array, ""]
    done: Bool[Array, ""]


def read(smoothed: Smoothed, x: Position) -> Reading:
    """Take one pass over the rows."""
    return Reading(*smoothed.value_and_gradient(x), *smoothed.gain_and_error(x))


def fragility(smoothed: Smoothed) -> Float[Array, ""]:
    """Return the share of the gain that `feasible_weights` may give up for a unit of gradient."""
    program, units = smoothed.program, smoothed.units
    nearest = jnp.maximum(jnp.minimum(1 - program.a, program.b - 1), program.eps)
    return jnp.max(program.room * row_lengths(program) / nearest) * units.gain / units.theta[0]


def begin(x: Position, width: Float[Array, ""]) -> Recovery:
    """Return the state whose first reading is accepted whatever it is."""
    unknown = jnp.full_like(width, jnp.inf)
    blank = Reading(unknown, jnp.zeros_like(x), unknown, unknown)
    return Recovery(x, blank, x, width, width / 4, jnp.int32(0), jnp.array(False))


def advance(state: Recovery, new: Reading, hessian: Callable[[], Array], goal: Goal) -> Recovery:
    """Accept or refuse the trial that `new` was read at, and choose the next one.

    `hessian` gives that matrix at the trial. It is the costly part, and is not always needed.
    """
    eps, old, move = jnp.finfo(state.x.dtype).eps, state.reading, state.trial - state.x
    # Where the values differ by rounding alone, the gradient decides.
    calmer = (new.gradient @ move < 0) | (_unmet(state.trial, new) < 0.9 * _unmet(state.x, old))
    level = jnp.abs(new.value - old.value) <= 64 * eps * jnp.abs(new.gain)
    accepted = jnp.where(level, calmer, new.value < old.value)
    x, reading = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old), (state.trial, new), (state.x, old)
    )
    unmet, size = _unmet(x, reading), jnp.abs(reading.gain)

    # Weights far better than the θ that they certify would not shrink the gap.
    allowed = jnp.maximum(goal.tolerance * size / 4, (goal.gain - reading.gain) / 16)
    stuck = (unmet <= 16 * eps) | (~accepted & (jnp.linalg.norm(move) <= eps**0.75))
    narrow = (reading.error > allowed) & ((unmet < reading.error) | stuck) & (state.width > eps)
    mended = unmet * jnp.maximum(goal.fragility * size, 1) <= allowed
    done = (~narrow & (stuck | mended)) | (state.passes + 1 >= _MAX_PASSES)
    narrow &= ~done

    trial = lax.cond(
        accepted & ~narrow & ~done,
        lambda: _damped_step(x, reading.gradient, hessian(), 0.1 * unmet / state.radius),
        lambda: jnp.where(narrow, x, x + move / 3),
    )
    reading = reading._replace(value=jnp.where(narrow, jnp.inf, reading.value))
    width = jnp.where(narrow, state.width / 4, state.width)
    radius = jnp.where(narrow, width, jnp.maximum(jnp.linalg.norm(trial - x), eps))
    return Recovery(x, reading, trial, width, radius, state.passes + 1, done)


def recover(smoothed: Smoothed, x: Position, tolerance: float) -> tuple[Smoothed, Position]:
    """Return a smoothing and a position whose weights all but meet the moments and the budget."""
    goal = Goal(tolerance, smoothed.gain_and_error(x)[0], fragility(smoothed))

    def step(state: Recovery) -> Recovery:
        now = dataclasses.replace(smoothed, width=state.width)
        new = read(now, state.trial)
        return advance(state, new, lambda: now.hessian(state.trial, state.radius), goal)

    end = lax.while_loop(lambda state: ~state.done, step, begin(x, smoothed.width / 4))
    return dataclasses.replace(smoothed, width=end.width), end.x


def _unmet(x: Position, reading: Reading) -> Float[Array, ""]:
    """Return the size of the gradient, less the part that pushes η_f below 0."""
    gradient = reading.gradient
    return jnp.linalg.norm(gradient.at[-1].min(x[-1]))


def _damped_step(
    x: Position, gradient: Position, hessian: Array, ridge: Float[Array, ""]
) -> Position:
    """Take Newton's step, with η_f sent to 0 if it alone would go there."""
    system = hessian + ridge * jnp.eye(len(x), dtype=x.dtype)
    slack = gradient[-1] > x[-1] * system[-1, -1]
    free = jnp.ones_like(x).at[-1].set(jnp.where(slack, 0, 1))
    forced = (free - 1) * x
    factor = cholesky(system * free * free[:, None])
    return keep_feasible(x + forced - cholesky_solve(factor, free * (gradient + system @ forced)))
