"""Primal recovery: feasible weights, and so a certificate, from a first-order solver's θ.

The weights that a rough θ implies miss the moments, and a plain projection onto them would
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

from kcmc_jax.certificate import certify, feasible_weights, step_inside
from kcmc_jax.problem import Solution, Theta
from kcmc_jax.program import Program, Standardised
from kcmc_jax.solvers.first_order.smoothing import (
    Position,
    Smoothed,
    best_eta_f,
    keep_feasible,
    row_lengths,
)
from kcmc_jax.support.linalg import cholesky, cholesky_solve

_MAX_PASSES = 200


class Evaluation(NamedTuple):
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
    """The last accepted position with its evaluation, and what to evaluate next.

    `radius` is how far the next step is expected to go.
    """

    x: Position
    evaluation: Evaluation
    trial: Position
    width: Float[Array, ""]
    radius: Float[Array, ""]
    passes: Int[Array, ""]
    done: Bool[Array, ""]


def evaluate(smoothed: Smoothed, x: Position) -> Evaluation:
    """Take one pass over the rows."""
    return Evaluation(*smoothed.value_and_gradient(x), *smoothed.gain_and_error(x))


def fragility(smoothed: Smoothed) -> Float[Array, ""]:
    """Return the share of the gain that `feasible_weights` may give up for a unit of gradient."""
    program, units = smoothed.program, smoothed.units
    nearest = jnp.maximum(jnp.minimum(1 - program.a, program.b - 1), program.eps)
    return jnp.max(program.room * row_lengths(program) / nearest) * units.gain / units.theta[0]


def begin(x: Position, width: Float[Array, ""]) -> Recovery:
    """Return the state whose first evaluation is accepted whatever it is."""
    unknown = jnp.full_like(width, jnp.inf)
    blank = Evaluation(unknown, jnp.zeros_like(x), unknown, unknown)
    return Recovery(x, blank, x, width, width / 4, jnp.int32(0), jnp.array(False))


def advance(state: Recovery, new: Evaluation, hessian: Callable[[], Array], goal: Goal) -> Recovery:
    """Accept or refuse the trial that `new` was read at, and choose the next one.

    `hessian` gives that matrix at the trial. It is the costly part, and is not always needed.
    """
    eps, old, move = jnp.finfo(state.x.dtype).eps, state.evaluation, state.trial - state.x
    # Where the values differ by rounding alone, the gradient decides.
    calmer = (new.gradient @ move < 0) | (_unmet(state.trial, new) < 0.9 * _unmet(state.x, old))
    level = jnp.abs(new.value - old.value) <= 64 * eps * jnp.abs(new.gain)
    accepted = jnp.where(level, calmer, new.value < old.value)
    x, evaluation = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old), (state.trial, new), (state.x, old)
    )
    unmet, size = _unmet(x, evaluation), jnp.abs(evaluation.gain)

    # Weights far better than the θ that they certify would not shrink the gap.
    allowed = jnp.maximum(goal.tolerance * size / 4, (goal.gain - evaluation.gain) / 16)
    stuck = (unmet <= 16 * eps) | (~accepted & (jnp.linalg.norm(move) <= eps**0.75))
    narrow = (
        (evaluation.error > allowed) & ((unmet < evaluation.error) | stuck) & (state.width > eps)
    )
    feasible = unmet * jnp.maximum(goal.fragility * size, 1) <= allowed
    done = (~narrow & (stuck | feasible)) | (state.passes + 1 >= _MAX_PASSES)
    narrow &= ~done

    trial = lax.cond(
        accepted & ~narrow & ~done,
        lambda: _damped_step(x, evaluation.gradient, hessian(), 0.1 * unmet / state.radius),
        lambda: jnp.where(narrow, x, x + move / 3),
    )
    evaluation = evaluation._replace(value=jnp.where(narrow, jnp.inf, evaluation.value))
    width = jnp.where(narrow, state.width / 4, state.width)
    radius = jnp.where(narrow, width, jnp.maximum(jnp.linalg.norm(trial - x), eps))
    return Recovery(x, evaluation, trial, width, radius, state.passes + 1, done)


def recover(smoothed: Smoothed, x: Position, tolerance: float) -> tuple[Smoothed, Position]:
    """Return a smoothing and a position whose weights all but meet the moments and the budget."""
    goal = Goal(tolerance, smoothed.gain_and_error(x)[0], fragility(smoothed))

    def step(state: Recovery) -> Recovery:
        now = dataclasses.replace(smoothed, width=state.width)
        new = evaluate(now, state.trial)
        return advance(state, new, lambda: now.hessian(state.trial, state.radius), goal)

    end = lax.while_loop(lambda state: ~state.done, step, begin(x, smoothed.width / 4))
    return dataclasses.replace(smoothed, width=end.width), end.x


def _unmet(x: Position, evaluation: Evaluation) -> Float[Array, ""]:
    """Return the size of the gradient, less the part that pushes η_f below 0."""
    gradient = evaluation.gradient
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


def conclude(
    program: Program,
    standard: Standardised,
    eta: Float[Array, " D"],
    weights: Float[Array, " n"],
    steps: Int[Array, ""],
    tolerance: float,
    out_of_steps: Bool[Array, ""] | bool,
) -> Solution:
    """Certify `eta`, given in the caller's basis, with weights that are nearly feasible.

    The solver's own η_f served a smoothed loss, so the best one for the exact loss is found anew.
    """
    eta_f = standard.scale * best_eta_f(program, program.residual(eta) / standard.scale)
    theta = step_inside(program, standard, Theta(eta, eta_f))
    weights = feasible_weights(program, standard, weights)
    return certify(program, theta, weights, steps, tolerance, out_of_steps)
