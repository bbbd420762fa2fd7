"""The derivatives of what `infer` estimates, as the solution follows the problem and the model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from kcmc_jax.derivatives.optimum import factor, partial_jvp
from kcmc_jax.derivatives.undefined import (
    FIRST_ORDER_ONLY,
    nan_if_moved,
    undefined_result,
    without_derivative,
)
from kcmc_jax.inference.clusters import Clusters
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution

Estimates = dict[str, Array]
Estimator = Callable[[Problem, Model, Solution, Clusters], tuple[Estimates, Any]]

_MATRICES = ("hessian", "score_covariance", "covariance")


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem, model: Model, solution: Solution, cluster: Clusters, *, estimator: Estimator
) -> tuple[Estimates, Any]:
    """Return the estimates at the solution of a lower bound, and flags that have no derivative."""
    return estimator(problem, model, solution, cluster)


@differentiable.def_jvp
def _jvp(primals: tuple, tangents: tuple, *, estimator: Estimator) -> tuple[Any, Any]:
    primals = without_derivative(FIRST_ORDER_ONLY, primals)
    estimates, flags = estimator(*primals)
    # The checkpoint puts off all work until a cotangent asks for it.
    slopes = jax.checkpoint(functools.partial(_slopes, estimator))(primals, tangents)
    return (estimates, flags), (slopes, jax.tree.map(lambda _: None, flags))


def _slopes(estimator: Estimator, primals: tuple, tangents: tuple) -> Estimates:
    problem, model, solution, _ = primals
    moves, given = tangents[:2], tangents[2]
    optimum = factor(problem, model, solution)
    if jax.tree.leaves(moves):
        # The solution's own tangents are NaN wherever it is not unique, which the interval hardly
        # feels. A part that the caller holds fixed has none, and stays fixed.
        theta, weights = optimum.central_tangents(moves)
        central = dataclasses.replace(solution, theta=theta, weights=weights)
        given = jax.tree.map(lambda x, own: None if own is None else x, central, given)
    given = dataclasses.replace(given, value=None, gap=None)
    _, slopes = partial_jvp(lambda *x: estimator(*x)[0], primals, (*moves, given, None))

    jumps = jnp.zeros((), problem.outcome.dtype)
    if (added := moves[0].sample_weight) is not None:
        jumps = jnp.sum(nan_if_moved(problem.mass == 0, added))  # as the count of rows does
    slopes = {name: slope + jumps for name, slope in slopes.items()}
    for name in ("optimism", *_MATRICES):
        slopes[name] += optimum.nan_if_opened(moves)
    if jax.tree.leaves(given):
        unique = (optimum.resolved & ~optimum.tied.any()) | optimum.closed
        # With no box, another choice of θ may have quite another optimism.
        fragile = tuple(slopes) if model.box is None else _MATRICES
        slopes |= {name: undefined_result(~unique, slopes[name]) for name in fragile}
    slopes["covariance"] = undefined_result(optimum.dependent, slopes["covariance"])
    return slopes
