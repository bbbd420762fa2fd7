"""A solution whose θ and weights carry their derivatives."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from kcmc_jax.derivatives.optimum import factor
from kcmc_jax.derivatives.undefined import FIRST_ORDER_ONLY, without_derivative
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Theta


def implicit(problem: Problem, model: Model, solution: Solution) -> Solution:
    """Return the solution of a lower bound, with the derivatives of its θ and weights."""
    theta, weights = _implicit(problem, model, solution)
    return dataclasses.replace(solution, theta=theta, weights=weights)


@eqx.filter_custom_jvp
def _implicit(problem: Problem, model: Model, solution: Solution) -> tuple[Theta, Array]:
    return solution.theta, solution.weights


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # The checkpoint puts off all work until a cotangent asks for it, as that of `value` never does.
    rule = jax.checkpoint(lambda primals, moves: factor(*primals).tangents(moves))
    problem, model, solution = without_derivative(FIRST_ORDER_ONLY, primals)
    return (solution.theta, solution.weights), rule((problem, model, solution), tangents[:2])
