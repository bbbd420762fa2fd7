"""A smooth divergence on many rows: plain Newton steps on the dual, from a pilot fit.

From near the optimum they converge in three or four passes, where the barrier takes fifteen. From
afar, or where the budget is slack, they give up soon, and the certificate shows it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.certificate import certify, corrected_weights
from kcmc_jax.loss import best_response
from kcmc_jax.problem import Solution, Status, Theta
from kcmc_jax.program import Program
from kcmc_jax.solvers.newton.subsample import fit_subsample
from kcmc_jax.support.linalg import cholesky_solve, gram, ridged_cholesky

_MAX_STEPS = 12
_MAX_PILOTS = 2
# A step that must be shorter than this shows that the quadratic model is of no use here.
_SHORTEST = 1 / 8


class _Model(NamedTuple):
    """The rows' best weights at one θ, how fast they move with e, and the factored Hessian."""

    weights: Float[Array, " n"]
    q: Float[Array, " n"]
    v: Float[Array, " n"]
    moments: Float[Array, " D"]
    factor: Float[Array, "D+1 D+1"]


class _Descent(NamedTuple):
    theta: Theta
    e: Float[Array, " n"]
    gain: Float[Array, ""]
    model: _Model
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def solve_smooth(
    program: Program,
    score: Float[Array, " n"],
    size: int,
    tolerance: float,
    max_steps: int,
    guess: Theta | None = None,
) -> Solution:
    """Return a certified solution, which has not converged if no start was near enough.

    The starts are `guess`, unless it is NaN, and then fits to `size` rows drawn by `score`.
    """

    def pilot(last: Solution, number: Array) -> tuple[Theta, Array]:
        drawn = lax.cond(number > 0, lambda: _with_outliers(program, score, last.theta), lambda: score)
        return fit_subsample(program, drawn, size, max_steps - last.steps)

    def attempt(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        last, number = state
        if guess is None:
            theta, steps = pilot(last, number)
        else:
            theta, steps = lax.cond(number < 0, lambda: (guess, none), lambda: pilot(last, number))
        return _descend(program, theta, last.steps + steps, tolerance, max_steps), number + 1

    def missed(state: tuple[Solution, Array]) -> Array:
        last, number = state
        # A second pilot mends only a first that missed an outlier, and so left the domain.
        return (last.status == Status.stalled) & (number < (1 if program.boxed else _MAX_PILOTS))

    zero, none = jnp.zeros((), score.dtype), jnp.int32(0)
    theta = Theta(jnp.zeros_like(program.basis[0]), zero)
    first = none if guess is None else jnp.where(jnp.isnan(guess.eta_f), none, -1)
    nothing = Solution(zero, theta, score, zero, none, Status.stalled)
    return lax.while_loop(missed, attempt, (nothing, first))[0]


def _with_outliers(program: Program, score: Float[Array, " n"], theta: Theta) -> Array:
    """Raise the score of the rows to which `theta` gives a large weight, so that all are drawn."""
    divergence = program.divergence
    assert divergence is not None
    large = program.residual(theta.eta) > theta.eta_f * divergence.slope(4 + 0 * theta.eta_f)
    return jnp.where(large & (score > 0), score + 1, score)


def _descend(
    program: Program, theta: Theta, spent: Array, tolerance: float, max_steps: int
) -> Solution:
    """Take Newton's steps from `theta`, and certify where they end."""
    limit = jnp.minimum(spent + _MAX_STEPS, max_steps)

    def step(state: _Descent) -> _Descent:
        model = _expand(program, state.e, state.theta.eta_f)
        direction, change, decrement = _direction(program, model, model.weights, model.moments)
        # The step squares the error, and the weights are then corrected along the same model.
        moves = model.q * (change - model.v * direction.eta_f) / jnp.maximum(model.weights, 1)
        error = decrement * jnp.clip(jnp.max(moves**2), 1e-4, 1)
        final = error <= tolerance * state.gain / 100
        length, gain = _line_search(program, state, change, direction.eta_f, decrement, final)
        moved = length >= _SHORTEST
        theta = Theta(
            jnp.where(moved, state.theta.eta + length * direction.eta, state.theta.eta),
            jnp.where(moved, state.theta.eta_f + length * direction.eta_f, state.theta.eta_f),
        )
        e = state.e + length * change
        return _Descent(theta, e, gain, model, state.steps + 1, final | ~moved)

    e, size = program.residual(theta.eta), len(theta.eta)
    gain, one = program.gain(e, theta.eta_f), jnp.ones_like(e)
    blank = _Model(one, 0 * one, 0 * one, jnp.zeros(size, e.dtype), jnp.eye(size + 1, dtype=e.dtype))
    start = _Descent(theta, e, gain, blank, spent, ~jnp.isfinite(gain))
    end = lax.while_loop(lambda state: ~state.done & (state.steps < limit), step, start)

    def correct(weights: Array, moments: Array) -> Array:
        direction, change, _ = _direction(program, end.model, weights, moments)
        return weights + end.model.q * (change - end.model.v * direction.eta_f)

    weights = corrected_weights(program, end.model.weights, end.model.moments, correct)
    return certify(program, end.theta, weights, end.steps, tolerance, end.steps >= max_steps)


def _expand(program: Program, e: Float[Array, " n"], eta_f: Float[Array, ""]) -> _Model:
    """Return the quadratic model of the gain. Its Hessian is mean(q·aaᵀ), with a = (ψ, −v)."""
    divergence = program.divergence
    assert divergence is not None
    weights = best_response(e, eta_f, program.a, program.b, divergence)
    q = 1 / (eta_f * divergence.curvature(weights))
    q, v = jnp.where((weights > program.a) & (weights < program.b) & (q > 0), q, 0), e / eta_f
    moments, cross = (program.mass * jnp.stack([weights - 1, -q * v])) @ program.basis
    hessian = gram(program.basis, program.mass * q)
    hessian = jnp.block([[hessian, cross[:, None]], [cross, program.mean(q * v**2)]])
    return _Model(weights, q, v, moments, ridged_cholesky(hessian))


def _direction(
    program: Program, model: _Model, weights: Array, moments: Array
) -> tuple[Theta, Float[Array, " n"], Float[Array, ""]]:
    """Return the step that meets the moments and the budget, its change of e, and the decrement."""
    divergence = program.divergence
    assert divergence is not None
    gradient = jnp.append(moments, divergence.budget - program.mean(divergence.f(weights)))
    step = -cholesky_solve(model.factor, gradient)
    return Theta(step[:-1], step[-1]), program.basis @ step[:-1], -gradient @ step


def _line_search(
    program: Program, state: _Descent, change: Array, rise: Array, decrement: Array, final: Array
) -> tuple[Array, Array]:
    """Halve the step until the gain falls enough, and return its length and that gain."""

    def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        length = trial[0] / 2
        eta_f = state.theta.eta_f + length * rise
        return length, jnp.where(eta_f > 0, program.gain(state.e + length * change, eta_f), jnp.inf)

    def too_long(trial: tuple[Array, Array]) -> Array:
        length, gain = trial
        return ~(gain <= state.gain - 0.1 * length * decrement) & (length >= _SHORTEST) & ~final

    first = jnp.where(final, 1, 2).astype(rise.dtype), jnp.full_like(rise, jnp.inf)
    return lax.while_loop(too_long, halve, first)
