"""The sandwich covariance of θ, the optimism of a bound, and its interval."""

import dataclasses
import functools
import warnings
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from kcmc_jax.checks import is_concrete
from kcmc_jax.inference.bandwidth import FEW_VALUES, has_few_values
from kcmc_jax.inference.curvature import Hessians, RowDerivatives, row_derivatives
from kcmc_jax.inference.guards import (
    cause,
    check_confidence,
    check_types,
    read_side,
    require_converged,
)
from kcmc_jax.inference.units import Clusters, read_clusters, standard_error, unit_sums
from kcmc_jax.loss import dual_loss
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Status
from kcmc_jax.rows import gram, whiten

# A unit that alone determines a direction has leverage 1, where the correction has a pole.
_MAX_LEVERAGE = 0.9


class Inference(eqx.Module):
    """The sampling uncertainty of one bound.

    The matrices are in the caller's basis: η first, then η_f if the model has a divergence. A
    slack budget holds η_f at 0, and its row and column are then 0.

    Attributes:
        value: the bound.
        standard_error: its standard error, sd(ℓ)/√n for independent rows of equal weight.
        optimism: tr(V⁻¹J)/2n, the amount by which the bound is too tight on average.
        hessian: V, the Hessian of the mean loss.
        score_covariance: J, the mean outer product of the rows' gradients.
        covariance: V⁻¹JV⁻¹/n, with a generalised inverse if columns are dependent.
        has_density: false if V rests on a density that an outcome with few values lacks. Then
            V, `covariance` and `optimism` are rough; `standard_error` is unaffected.
        status: the cause, where the fields are NaN.
        side: "lower" or "upper".
    """

    value: Float[Array, ""]
    standard_error: Float[Array, ""]
    optimism: Float[Array, ""]
    hessian: Float[Array, "P P"]
    score_covariance: Float[Array, "P P"]
    covariance: Float[Array, "P P"]
    has_density: Bool[Array, ""]
    status: Status
    side: Literal["lower", "upper"] = eqx.field(static=True, default="lower")

    @property
    def gic(self) -> Float[Array, ""]:
        """The bound, moved outward by the optimism."""
        return self.value - read_side(self.side)[1] * self.optimism

    def interval(
        self, confidence: ArrayLike = 0.95, corrected: bool = True
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return the two-sided interval for this one bound, around `gic` or else `value`."""
        check_confidence(confidence)
        tail = jnp.asarray((1 - confidence) / 2, self.value.dtype)
        center, reach = self.gic if corrected else self.value, -ndtri(tail) * self.standard_error
        return center - reach, center + reach

    def p_value(self, null: ArrayLike, corrected: bool = True) -> Float[Array, ""]:
        """Return the two-sided p-value for the hypothesis that this bound equals `null`."""
        distance = jnp.abs((self.gic if corrected else self.value) - jnp.asarray(null))
        return 2 * ndtr(-jnp.where(distance == 0, 0, distance / self.standard_error))


def infer(
    problem: Problem,
    model: Model,
    solution: Solution,
    *,
    cluster: Any = None,
    small_sample: bool = True,
) -> Inference:
    """Return the standard error, optimism and sandwich covariance of a solved bound.

    It works under `jit` and `vmap`, on sharded rows, and on a sweep. Sample weights count as
    sampling weights: their scale does not matter, and 0 drops a row. A solution that did not
    converge raises `ValueError`, or under a transform gives NaN and its `status`.

    Args:
        problem: the problem that was solved.
        model: the model that it was solved under.
        solution: its lower or upper bound.
        cluster: (n,) labels; rows with one label may depend on each other.
        small_sample: correct V and J for the fit's pull toward its own rows. False gives the
            paper's formulas, which understate the optimism.

    Example:
        >>> from kcmc_jax import Tan, lower_bound
        >>> y, half, one = np.linspace(0, 1, 100), np.full(100, 0.5), np.ones(100)
        >>> problem = Problem(y, half, half, one[:, None], sample_weight=one)
        >>> inference = infer(problem, Tan(2), lower_bound(problem, Tan(2)))
        >>> [round(float(end), 2) for end in inference.interval()]
        [0.35, 0.48]
    """
    check_types(problem=problem, model=model, solution=solution)
    levels = np.shape(model.level)
    found = solution.weights.shape, solution.theta.eta.shape
    if found != tuple((*levels, size) for size in problem.basis.shape):
        raise ValueError(
            f"`solution` has weights and eta of shapes {found}, which do not fit a basis of shape "
            f"{problem.basis.shape} under {model!r}. For a batch of solutions use `vmap`."
        )
    require_converged(solution, "`solution`")
    inference = quiet_infer(problem, model, solution, read_clusters(cluster, problem), small_sample)
    if is_concrete(inference):
        if np.any(inference.status == Status.wrong_solution):
            raise ValueError(cause(Status.wrong_solution))
        if not np.all(inference.has_density):
            warnings.warn(
                f"The outcome has at most {FEW_VALUES} distinct values, so V has no density to "
                "estimate, and the optimism, the GIC and the covariance are rough. The standard "
                "error holds. Use `cross_validate` for a bound without optimism.",
                stacklevel=2,
            )
    return inference


def quiet_infer(
    problem: Problem, model: Model, solution: Solution, cluster: Clusters, small_sample: bool
) -> Inference:
    """Compute `infer` on checked arguments, with no error and no warning."""
    # The side is a number, so that both sides share one compilation.
    sign = np.asarray(read_side(solution.side)[1], problem.outcome.dtype)
    as_lower = dataclasses.replace(solution, side="lower")
    inference = _compiled(problem, model, as_lower, sign, cluster, small_sample)
    return dataclasses.replace(inference, side=solution.side)


@functools.partial(jax.jit, static_argnames="small_sample")
def _compiled(
    problem: Problem,
    model: Model,
    solution: Solution,
    sign: Array,
    cluster: Clusters,
    small_sample: bool,
) -> Inference:
    problem = eqx.tree_at(lambda problem: problem.outcome, problem, sign * problem.outcome)

    def at_one_level(model: Model, solution: Solution) -> Inference:
        loss = jnp.where(problem.mass > 0, dual_loss(solution.theta, problem, model), 0)
        optimism, hessian, scores, covariance, needs_density = _sandwich(
            problem, model, solution, cluster, small_sample
        )
        error = standard_error(loss, problem.mass, cluster, small_sample)
        status = _status(problem, solution, -sign * (problem.mass @ loss))
        value, error, optimism, hessian, scores, covariance = (
            jnp.where(status == Status.converged, field, jnp.nan)
            for field in (solution.value, error, optimism, hessian, scores, covariance)
        )
        has_density = ~(needs_density & has_few_values(problem))
        return Inference(value, error, optimism, hessian, scores, covariance, has_density, status)

    if np.ndim(model.level) == 0:
        return at_one_level(model, solution)
    return jax.lax.map(
        lambda one: at_one_level(model.with_level(one[0]), one[1]), (model.level, solution)
    )


def _status(problem: Problem, solution: Solution, value: Array) -> Status:
    """Pass on the solver's status, unless this problem's loss gives another value at its θ."""
    size = problem.mass @ (jnp.abs(problem.basis) @ jnp.abs(solution.theta.eta))
    size += problem.mass @ jnp.abs(problem.reward)
    tolerance = solution.gap + jnp.finfo(value.dtype).eps ** 0.6 * size
    agrees = jnp.abs(value - solution.value) <= tolerance
    foreign: Any = Status.wrong_solution
    return Status.where(agrees | ~solution.converged, solution.status, foreign)


def _sandwich(
    problem: Problem, model: Model, solution: Solution, cluster: Clusters, small_sample: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the optimism, V, J, the covariance, and whether V rests on a density."""
    mass, basis = problem.mass, problem.basis
    # The inverse is taken in an orthonormal basis, which makes it blind to the columns' scales.
    white, transform = whiten(basis, mass) if basis.size else (basis, jnp.eye(0, dtype=mass.dtype))
    residual = basis @ solution.theta.eta - problem.reward
    leverage = mass * jnp.sum(white**2, axis=1)
    rows = row_derivatives(problem, model, solution, residual, leverage, cluster, small_sample)
    curvature = mass[:, None, None] * rows.hessian

    inverse = _pseudo_inverse(_hessian(white, curvature))
    scores = _unit_scores(white, mass, rows, cluster)
    # Each unit's pull on θ.
    influence = scores @ inverse
    pull = jnp.sum(influence * scores, axis=1)
    inflation = jnp.ones_like(mass)
    if small_sample:
        own = _own_curvature(white, influence, curvature, cluster)
        inflation /= 1 - jnp.clip(own / jnp.where(pull > 0, pull, 1), 0, _MAX_LEVERAGE)

    back = jax.scipy.linalg.block_diag(transform, jnp.ones((1, 1), mass.dtype))
    matrices = (
        _hessian(basis, curvature),
        gram(_unit_scores(basis, mass, rows, cluster), inflation * jnp.sum(mass > 0)),
        back @ gram(influence, inflation) @ back.T,
    )
    size = basis.shape[1] + (model.divergence is not None)
    hessian, score_covariance, covariance = (((m + m.T) / 2)[:size, :size] for m in matrices)
    optimism = inflation @ jnp.maximum(pull, 0) / 2
    return optimism, hessian, score_covariance, covariance, rows.needs_density


def _hessian(basis: Float[Array, "n D"], curvature: Hessians) -> Float[Array, "D+1 D+1"]:
    """Sum the rows' Hessians in (e, η_f), carried to (η, η_f) by ∂e/∂η = ψ."""
    cross = curvature[:, 0, 1] @ basis
    return jnp.block(
        [[gram(basis, curvature[:, 0, 0]), cross[:, None]], [cross, curvature[:, 1, 1].sum()]]
    )


def _unit_scores(
    basis: Float[Array, "n D"], mass: Array, rows: RowDerivatives, cluster: Clusters
) -> Float[Array, "n D+1"]:
    gradient = mass[:, None] * rows.gradient
    return unit_sums(jnp.hstack([gradient[:, :1] * basis, gradient[:, 1:]]), cluster)


def _own_curvature(
    basis: Float[Array, "n D"], influence: Array, curvature: Hessians, cluster: Clusters
) -> Float[Array, " n"]:
    """Return the part of V that each unit supplies along its own influence.

    As a share of all of V there, it is the unit's leverage: the part of its score that it has
    hidden by pulling the fit toward itself.
    """
    influence = influence if cluster is None else influence[cluster]
    move = jnp.stack([jnp.sum(basis * influence[:, :-1], axis=1), influence[:, -1]], axis=1)
    return unit_sums(jnp.sum(move[:, :, None] * curvature * move[:, None], axis=(1, 2)), cluster)


def _pseudo_inverse(matrix: Float[Array, "P P"]) -> Float[Array, "P P"]:
    """Invert a semidefinite matrix on its range, after scaling its diagonal to 1."""
    diagonal = jnp.diag(matrix)
    unit = jnp.where(diagonal > 0, diagonal, jnp.inf) ** -0.5
    scale = unit * unit[:, None]
    rounding = float(jnp.finfo(matrix.dtype).eps) ** 0.8
    return scale * jnp.linalg.pinv(scale * matrix, rtol=rounding, hermitian=True)
