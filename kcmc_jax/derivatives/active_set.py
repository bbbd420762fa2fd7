"""Which constraints hold a solution in place, and which rows are free to move."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kcmc_jax.loss import best_response
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution
from kcmc_jax.program import Program


class ActiveSet(NamedTuple):
    """The state of each row at the optimum of a lower bound.

    The force on a row is e − η_f·f′(w). It presses the weight against a limit, or else it is 0 and
    the row is free. While a smooth budget binds the program is `curved`, and a free weight follows
    its residual. Otherwise the program is linear: a free row sits on a kink of the loss, the fit
    passes through it, and its weight is whatever meets the constraints.
    """

    binds: Bool[Array, ""]  # the budget
    curved: Bool[Array, ""]
    response: Float[Array, " n"]  # the best weight at θ, which on a kink is one end of many
    slope: Float[Array, " n"]  # f′(w) if the budget binds, and otherwise 0
    force: Float[Array, " n"]  # in units of a typical residual
    free: Bool[Array, " n"]
    give: Float[Array, " n"]  # ∂w/∂e if the program is curved; 1 on a kink; 0 at a limit
    at_a: Bool[Array, " n"]
    at_b: Bool[Array, " n"]


def active_set(problem: Problem, model: Model, solution: Solution) -> ActiveSet:
    """Tell the rows apart. Of a force and the slack beside it one is 0, so take the smaller."""
    program = Program.build(problem, model)
    divergence, w, eta_f = program.divergence, solution.weights, solution.theta.eta_f
    a, b = model.limits(problem.logging_prob)
    e = problem.basis @ solution.theta.eta - problem.reward

    binds, slope = jnp.array(False), jnp.zeros_like(e)
    if divergence is not None:
        unspent = jnp.maximum(program.unspent(w), 0)
        binds = eta_f * divergence.budget**2 > unspent * jnp.abs(program.mean((w - 1) * e))
    eta_f = jnp.where(binds, eta_f, 0)
    response = best_response(e, eta_f, a, b, divergence)
    curved, give = jnp.array(False), jnp.ones_like(e)
    if divergence is not None and divergence._piecewise_linear:
        slope = binds * divergence.slope(1 + jnp.sign(e) / 2)
    elif divergence is not None:
        # Near the edge of the loss's domain a large weight is known better than θ tells it.
        curved, smooth = binds, jnp.where(response > 2, jnp.maximum(w, 2), response)
        slope = jnp.where(binds, _finite(divergence.slope(smooth)), 0)
        give = jnp.where(binds, _finite(1 / (eta_f * divergence.curvature(smooth))), 1)

    size = program.mean(program.room * jnp.abs(e)) / program.mean(program.room)
    scale = jnp.where(size > 0, size, 1)
    force = (e - eta_f * slope) / scale
    on_kink = jnp.abs(force) * jnp.minimum(b - a, 1) <= jnp.abs(w - response)
    inside = (response > a) & ((response < b) | jnp.isinf(b))
    free = (program.room > 0) & jnp.where(curved, inside, on_kink)
    held = (program.mass > 0) & ~free
    at_a, at_b = held & (response == a) & (e < 0), held & (response == b) & (e > 0)
    return ActiveSet(binds, curved, response, slope, force, free, free * give, at_a, at_b)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
