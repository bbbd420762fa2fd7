"""V, J and what follows from them: the covariance of θ and the optimism of the bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kcmc_jax.inference.bandwidth import carries_outcome
from kcmc_jax.inference.clusters import Clusters, unit_sums
from kcmc_jax.inference.curvature import Hessians, RowDerivatives, row_derivatives
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution
from kcmc_jax.support.linalg import gram, whiten

# With fewer rows a column the estimated optimism falls again, while the true one keeps rising.
ROWS_PER_COLUMN = 4
# A unit that alone determines a direction has leverage 1, where the correction has a pole.
_MAX_LEVERAGE = 0.9
# A quadratic fit shrinks a row's squared score by 1 − leverage if the other rows are as noisy, and
# by its square if they are far quieter. Leverage and noise both grow with π/p, so it is between.
_SMOOTH_POWER = 1.5


class Sandwich(NamedTuple):
    """The fields of `Inference` that rest on V, and two facts that tell how far to trust them."""

    optimism: Float[Array, ""]
    hessian: Float[Array, "P P"]
    score_covariance: Float[Array, "P P"]
    covariance: Float[Array, "P P"]
    needs_density: Bool[Array, ""]
    crowded: Bool[Array, ""]


def sandwich(
    problem: Problem, model: Model, solution: Solution, cluster: Clusters, small_sample: bool
) -> Sandwich:
    """Estimate V and J at the solution of a lower bound."""
    mass, basis = problem.mass, problem.basis
    # The inverse is taken in an orthonormal basis, which makes it blind to the columns' scales.
    white, transform = _white(basis, mass) if basis.size else (basis, jnp.eye(0, dtype=mass.dtype))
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
        hidden = jnp.clip(own / jnp.where(pull > 0, pull, 1), 0, _MAX_LEVERAGE)
        inflation = (1 - hidden) ** -jnp.where(rows.is_exact, _SMOOTH_POWER, 1).astype(mass.dtype)

    back = jax.scipy.linalg.block_diag(transform, jnp.ones((1, 1), mass.dtype))
    matrices = (
        _hessian(basis, curvature),
        gram(_unit_scores(basis, mass, rows, cluster), inflation * jnp.sum(mass > 0)),
        back @ gram(influence, inflation) @ back.T,
    )
    size = basis.shape[1] + (model.divergence is not None)
    hessian, score_covariance, covariance = (((m + m.T) / 2)[:size, :size] for m in matrices)
    optimism = inflation @ jnp.maximum(pull, 0) / 2
    a, b = model.limits(problem.logging_prob)
    movable = jnp.sum(carries_outcome(problem) & (a < b))
    crowded = (movable > 0) & (movable < ROWS_PER_COLUMN * jnp.round(leverage.sum()))
    return Sandwich(optimism, hessian, score_covariance, covariance, rows.needs_density, crowded)


@jax.custom_jvp
def _white(basis: Float[Array, "n D"], mass: Float[Array, " n"]) -> tuple[Array, Array]:
    """`whiten`, with a derivative that is right up to a rotation, which no estimate can see."""
    return whiten(basis, mass)


@_white.defjvp
def _white_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    white, transform = whiten(*primals)
    moved = tangents[0] @ transform
    cross = white.T @ (primals[1][:, None] * moved + tangents[1][:, None] * white / 2)
    stretch = (cross + cross.T) / 2
    return (white, transform), (moved - white @ stretch, -transform @ stretch)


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
