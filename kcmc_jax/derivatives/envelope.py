"""The derivative of a bound, by the envelope theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.derivatives.undefined import FIRST_ORDER_ONLY, nan_if_moved, without_derivative
from kcmc_jax.loss import best_response
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution


@jax.custom_jvp
def envelope(problem: Problem, model: Model, solution: Solution) -> Float[Array, ""]:
    """Return the value, with the derivative of the Lagrangian at the solution."""
    return solution.value


@envelope.defjvp
def _envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, model, solution = primals
    lagrangian = _lagrangian(*without_derivative(FIRST_ORDER_ONLY, (problem, model, solution)))
    _, slope = jax.jvp(lagrangian, (problem, model), tangents[:2])
    if model.divergence is not None:
        # At a budget of 0 the slope is infinite, or under total variation not told by η_f.
        raised = tangents[1].divergence.budget.astype(slope.dtype)
        slope += nan_if_moved(model.divergence.budget == 0, raised)
    return solution.value, slope


def _lagrangian(problem: Problem, model: Model, solution: Solution) -> Callable[..., Array]:
    """Return the Lagrangian as a function of the problem and the model, all else held fixed.

    The dual loss would not do: rows sit on its kinks, and only the weights give their slope.
    """
    theta, divergence = solution.theta, model.divergence
    a, b = model.limits(problem.logging_prob)
    e = problem.basis @ theta.eta - problem.reward
    response = best_response(e, theta.eta_f, a, b, divergence)
    # A row of no mass has no weight of its own, yet the bound has a slope in its mass.
    w = jnp.where((problem.mass > 0) | jnp.isinf(response), solution.weights, response)
    cost, force = jnp.zeros_like(e), e
    if divergence is not None:
        cost = jnp.where(theta.eta_f > 0, divergence.f(w), 0)
        # A piecewise linear f has one slope on each side of 1, and none at 1.
        side = 1 + jnp.sign(e) / 2
        slope = divergence.slope(side if divergence._piecewise_linear else response)
        force = e - jnp.where(theta.eta_f > 0, theta.eta_f * slope, 0)
    at_a = jnp.where((response == a) & (force < 0), -force, 0)
    at_b = jnp.where((response == b) & (force > 0), force, 0)

    def lagrangian(problem: Problem, model: Model) -> Float[Array, ""]:
        rows = w * problem.reward - (w - 1) * (problem.basis @ theta.eta) + theta.eta_f * cost
        if model.box is not None:
            a, b = model.limits(problem.logging_prob)
            rows += at_a * (a - w) + at_b * (w - b)
        if model.divergence is not None:
            rows -= theta.eta_f * jnp.asarray(model.divergence.budget, w.dtype)
        return jnp.sum(problem.mass * rows)

    return lagrangian
