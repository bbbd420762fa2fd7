"""An upper bound as the lower bound of the negated outcome, so that one code serves both."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike

from kcmc_jax.bounds import lower_bound, upper_bound
from kcmc_jax.problem import Problem, Solution
from kcmc_jax.support.checks import SIDES, check_side


def read_side(side: str) -> tuple[Callable[..., Solution], int]:
    """Return the side's bound, and the sign that turns it into a lower bound."""
    check_side(side)
    return lower_bound if side == "lower" else upper_bound, SIDES[side]


def with_sign(problem: Problem, sign: ArrayLike) -> Problem:
    """Return the problem whose outcome is multiplied by `sign`."""
    return eqx.tree_at(lambda problem: problem.outcome, problem, sign * problem.outcome)
