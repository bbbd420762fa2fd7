"""The outcome's origin, on which a bound by inverse weighting depends.

The weights π/p have the mean 1 in the population, but not in a sample. So a constant c in the
outcome adds c·mean(π/p) to the bound, and an ascent that is free to move that mean will do so.
"""

from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from kcmc_jax.maximin.objective import Objective, Parameters
from kcmc_jax.maximin.result import Learned
from kcmc_jax.problem import Problem
from kcmc_jax.support.compiling import is_eager
from kcmc_jax.support.warning import Doubt, issue

# The mean of π/p has strayed far if that moves the bound by this share of the outcome's deviation.
_MOST_MOVE = 0.25
# No policy that was not fitted to the rows has that mean so many standard errors from 1.
_IMPLAUSIBLE = 5.0


def outcome_center(problem: Problem, center: bool) -> Any:
    """Return the mean outcome if the argument `center` asks for it, and otherwise 0."""
    if not isinstance(center, bool | np.bool_):
        raise TypeError(f"`center` must be True or False. Got {center!r:.60}.")
    return problem.mass @ problem.outcome if center else 0.0


def centered(problem: Problem, origin: Any) -> Problem:
    outcome = problem.outcome - origin
    return eqx.tree_at(lambda p: p.outcome, problem, outcome.astype(problem.outcome.dtype))


def check_total(objective: Objective, start: Parameters, learned: Learned, center: bool) -> None:
    """Warn the caller of a public learner if the mean of π/p has strayed far."""
    if not is_eager(objective, learned):
        return
    problem = objective.problem
    mass, outcome, p = map(np.asarray, (problem.mass, problem.outcome, problem.logging_prob))
    first, *ratios = (np.asarray(objective.terms(x)[0]) / p for x in _policies(start, learned))
    is_signed = min(ratio.min() for ratio in (first, *ratios)) < 0
    if center and is_signed:
        raise ValueError(
            "`center=True` is for probabilities, but `target_fn` gave negative values. The origin "
            "cancels in a contrast, so subtract the outcome's mean from `outcome` yourself."
        )
    if center or is_signed:
        return
    proper = mass @ (np.asarray(problem.target_prob) / p) if objective.relative else 1.0
    expected = [proper]
    if abs(mass @ first - proper) > _IMPLAUSIBLE * np.linalg.norm(mass * (first - mass @ first)):
        expected.append(mass @ first)  # its total may not be 1, as for a policy in a subgroup
    totals = np.array(ratios) @ mass
    strays = np.abs(totals[:, None] - expected).min(axis=1)
    mean = mass @ outcome
    if (moved := abs(mean) * strays.max()) > _MOST_MOVE * np.sqrt(mass @ (outcome - mean) ** 2):
        beside = f"{proper:.3g} for the policy in use" if objective.relative else "should be 1"
        message = (
            f"The mean of target_prob / logging_prob is {totals[strays.argmax()]:.3g} for the "
            f"learned policy, and {beside}. With a mean outcome of {mean:.3g}, that alone moves "
            f"the bound by {moved:.3g}, and the policy may have been chosen for it. Pass "
            "center=True, which makes learning independent of the outcome's origin."
        )
        issue([Doubt("outcome_origin", message)], stacklevel=3)


def _policies(start: Parameters, learned: Learned) -> list[PyTree]:
    """Return the free parameters at the start, and then those learned at each level."""
    free = Parameters.split(learned.params).free
    if not learned.value.ndim:
        return [start.free, free]
    return [start.free, *(jax.tree.map(itemgetter(k), free) for k in range(len(learned.value)))]
