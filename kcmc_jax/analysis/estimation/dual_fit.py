"""The calls to the core, and the dual loss of each row at their solutions."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kcmc_jax.bounds import lower_bound
from kcmc_jax.inference import weight_diagnostics
from kcmc_jax.inference.cross_validation import solve_folds
from kcmc_jax.inference.infer import quiet_infer
from kcmc_jax.loss import dual_loss
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Theta, first_failure
from kcmc_jax.solvers import Solver
from kcmc_jax.support.compiling import quick_jit

TOP_ROWS = 5
# A small problem takes far longer to compile than to solve. So it is padded, with rows of weight 0
# and with zero columns, to multiples of this shape, and problems of similar size share their code.
_PADDED_SHAPE = (1024, 32)
_MOST_PADDED_ROWS = 10_240


@dataclass(frozen=True)
class DualFit:
    """A lower bound as the mean of `value`, and the solves behind it."""

    value: np.ndarray  # −ℓ
    slope: np.ndarray  # S = p²·∂ℓ/∂p
    model: Model
    solves: list[tuple[Problem, Model, Solution]]

    @property
    def failure(self) -> str | None:
        """Why a solve did not converge, if one did not."""
        return next(filter(None, (first_failure(each.status) for *_, each in self.solves)), None)

    @property
    def weights(self) -> np.ndarray:
        """The worst-case weights of a solve in sample."""
        return np.array(self.solves[0][2].weights)[: len(self.value)]

    def top_share(self) -> float:
        """The most that `TOP_ROWS` rows carry of the bound's distance from the estimate."""
        found = (weight_diagnostics(problem, each, TOP_ROWS) for problem, _, each in self.solves)
        return max(float(each.top_share) for each in found)

    def optimism(self, cluster: np.ndarray) -> tuple[float, bool]:
        """How much too tight a solve in sample is, and whether the estimate of that is sound."""
        problem, model, solution = self.solves[0]
        cluster = np.pad(cluster, (0, len(problem.outcome) - len(cluster)), mode="edge")
        inference = quiet_infer(problem, model, solution, jnp.asarray(cluster), small_sample=True)
        return float(inference.optimism), bool(inference.has_density)


def solve_in_sample(problem: Problem, model: Model, solver: Solver) -> DualFit:
    n, given = len(problem.outcome), model
    problem, model = _padded(problem, model)
    solution = lower_bound(problem, model, solver)
    fit = np.asarray(problem.basis) @ np.asarray(solution.theta.eta)
    value, slope = _evaluate(problem, model, solution.theta, fit)[:, :n]
    return DualFit(value, slope, given, [(problem, model, solution)])


def solve_out_of_fold(problem: Problem, model: Model, solver: Solver, fold: np.ndarray) -> DualFit:
    """Evaluate each row at the θ of the other folds, which keeps the bound valid for any basis."""
    n, given = len(fold), model
    problem, model = _padded(problem, model)
    y = np.asarray(problem.outcome)
    ratio = np.asarray(problem.target_prob) / np.asarray(problem.logging_prob)
    ends = ratio * y.min(), ratio * y.max()
    rows, solves = np.empty((2, n)), []
    padded_fold = np.pad(fold, (0, len(y) - n), mode="edge")
    for k, training, solution in solve_folds(problem, model, solver, padded_fold):
        fit = np.asarray(problem.basis) @ np.asarray(solution.theta.eta)
        if model.divergence is None:
            # h is π/p times a quantile of Y. Any h is valid, and one beyond Y's range only loses.
            fit = np.clip(fit, np.minimum(*ends), np.maximum(*ends))
        np.copyto(rows, _evaluate(problem, model, solution.theta, fit)[:, :n], where=fold == k)
        solves.append((training, model, solution))
    return DualFit(rows[0], rows[1], given, solves)


def _padded(problem: Problem, model: Model) -> tuple[Problem, Model]:
    if len(problem.outcome) > _MOST_PADDED_ROWS:
        return problem, model
    rows, columns = (
        (0, -x % unit) for x, unit in zip(problem.basis.shape, _PADDED_SHAPE, strict=True)
    )

    def repeat_last(values: Any) -> Any:
        return np.pad(values, rows, mode="edge") if np.ndim(values) else values

    y, p, target = map(repeat_last, (problem.outcome, problem.logging_prob, problem.target_prob))
    weight = np.pad(np.asarray(problem.sample_weight), rows)
    padded = Problem(y, p, target, np.pad(problem.basis, (rows, columns)), weight)
    # At a single level, the only arrays in a model are the limits of a Box.
    return padded, jax.tree.map(repeat_last, model)


def _evaluate(problem: Problem, model: Model, theta: Theta, fit: np.ndarray) -> np.ndarray:
    # With a divergence the first column is the constant, the only one without the factor π/p.
    constant = 0.0 if model.divergence is None else np.asarray(theta.eta)[0]
    columns = problem.outcome, problem.logging_prob, problem.target_prob
    return np.stack(_row_terms(*columns, fit - constant, np.float64(constant), theta.eta_f, model))


@quick_jit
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
