"""The dual solution row by row: its loss, and the loss's slope in p."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kcmc_jax.bounds import lower_bound
from kcmc_jax.loss import dual_loss
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Theta


@dataclass(frozen=True)
class DualRows:
    """A lower bound as the mean of `value`, and the solves behind it."""

    value: np.ndarray  # −ℓ
    slope: np.ndarray  # S = p²·∂ℓ/∂p
    model: Model
    solves: list[tuple[Problem, Solution]]


def solve_in_sample(problem: Problem, model: Model, solver: Any) -> DualRows:
    solution = lower_bound(problem, model, solver)
    fit = np.asarray(problem.basis) @ np.asarray(solution.theta.eta)
    value, slope = _evaluate(problem, model, solution.theta, fit)
    return DualRows(value, slope, model, [(problem, solution)])


def solve_out_of_fold(problem: Problem, model: Model, solver: Any, fold: np.ndarray) -> DualRows:
    """Evaluate each row at the θ of the other folds, which keeps the bound valid for any basis."""
    y, weight = np.asarray(problem.outcome), np.asarray(problem.sample_weight)
    ratio = np.asarray(problem.target_prob) / np.asarray(problem.logging_prob)
    ends = ratio * y.min(), ratio * y.max()
    rows, solves = np.empty((2, len(y))), []
    for k in range(fold.max() + 1):
        training = eqx.tree_at(
            lambda p: p.sample_weight, problem, jnp.asarray(weight * (fold != k))
        )
        solution = lower_bound(training, model, solver)
        fit = np.asarray(problem.basis) @ np.asarray(solution.theta.eta)
        if model.divergence is None:
            # h is π/p times a quantile of Y. Any h is valid, and one beyond Y's range only loses.
            fit = np.clip(fit, np.minimum(*ends), np.maximum(*ends))
        np.copyto(rows, _evaluate(problem, model, solution.theta, fit), where=fold == k)
        solves.append((training, solution))
    return DualRows(rows[0], rows[1], model, solves)


def _evaluate(problem: Problem, model: Model, theta: Theta, fit: np.ndarray) -> np.ndarray:
    # With a divergence the first column is the constant, the only one without the factor π/p.
    constant = 0.0 if model.divergence is None else np.asarray(theta.eta)[0]
    columns = problem.outcome, problem.logging_prob, problem.target_prob
    terms = _row_terms(*columns, fit - constant, np.float64(constant), theta.eta_f, model)
    return np.stack(terms)


@eqx.filter_jit
def _row_terms(
    y: Float[Array, " n"],
    p: Float[Array, " n"],
    target: Float[Array, " n"],
    scaled_fit: Float[Array, " n"],
    constant: Float[Array, ""],
    eta_f: Float[Array, ""],
    model: Model,
) -> tuple[Array, Array]:
    def loss(q: Array) -> Array:
        h = scaled_fit * (p / q) + constant
        return dual_loss(Theta(jnp.ones(1), eta_f), Problem(y, q, target, h[:, None]), model)

    # Each row's loss depends on that row alone, so one pullback gives every derivative.
    values, pullback = jax.vjp(loss, p)
    return -values, p**2 * pullback(jnp.ones_like(p))[0]
