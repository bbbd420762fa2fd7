"""An upper bound as the lower bound of the negated outcome, so that one code serves both."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike

from kcmc_jax.bounds import lower_bound, upper_bound
from kcmc_jax.problem import Problem, Solution


def read_side(side: str) -> tuple[Callable[..., Solution], int]:
    """Return the side's bound, and the sign that turns it into a lower bound."""
    if side not in ("lower", "upper"):
        raise ValueError(f"`side` must be 'lower' or 'upper'. Got {side!r}.")
    return (lower_bound, 1) if side == "lower" else (upper_bound, -1)


def with_sign(problem: Problem, sign: ArrayLike) -> Problem:
    """Return the problem whose outcome is multiplied by `sign`."""
    return eqx.tree_at(lambda problem: problem.outcome, problem, sign * problem.outcome)
