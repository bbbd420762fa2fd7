"""Refusals that the entry points of inference share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kcmc_jax.bounds import lower_bound, upper_bound
from kcmc_jax.checks import Rule, enforce, is_concrete
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Status


def check_types(**arguments: Any) -> None:
    """Refuse a `problem`, `model` or `solution` of another type, as when two are swapped."""
    kinds = {"problem": Problem, "model": Model, "solution": Solution}
    for name, value in arguments.items():
        if not isinstance(value, kinds[name]):
            raise TypeError(f"`{name}` must be a {kinds[name].__name__}. Got {value!r:.60}.")


def check_resampling(caller: str, problem: Problem, model: Model) -> None:
    """Refuse traced arguments and sweeps."""
    check_types(problem=problem, model=model)
    if not is_concrete(problem, model):
        raise ValueError(f"`{caller}` needs concrete values; call it outside `jit` and `vmap`.")
    enforce(model.rules(problem.logging_prob))
    if np.ndim(model.level):
        raise ValueError(f"`{caller}` takes a model at one level, not {model!r}. Loop over them.")


def check_integer(name: str, value: Any, least: int) -> None:
    """Refuse anything but an integer from `least` up."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}. Got {value!r}.")


def check_confidence(confidence: Any) -> None:
    """Refuse a confidence outside (0, 1)."""
    confidence = np.asarray(confidence) if is_concrete(confidence) else confidence
    outside = ~((confidence > 0) & (confidence < 1))
    enforce([Rule(None, "confidence", confidence, outside, "lie between 0 and 1, as 0.95 does")])


def cause(status: Any) -> str:
    """Return the sentence that explains a concrete status."""
    return Status[status]  # type: ignore[misc]


@jax.ensure_compile_time_eval()
def require_converged(solution: Solution, what: str) -> None:
    """Raise, with the solver's cause, if a concrete solve or any of a batch did not converge."""
    if not is_concrete(solution.status):
        return
    for status in (Status.max_steps, Status.stalled):
        if count := np.count_nonzero(solution.status == status):
            of_batch = f" in {count} of {solution.gap.size} solves" if solution.gap.ndim else ""
            raise ValueError(f"{what} did not converge{of_batch}. {cause(status)}")
    if not np.all(solution.converged):
        raise ValueError(f"{what} did not converge because of bad input; see its `status`.")


def read_side(side: str) -> tuple[Callable[..., Solution], int]:
    """Return the side's bound, and the sign that turns it into a lower bound."""
    if side not in ("lower", "upper"):
        raise ValueError(f"`side` must be 'lower' or 'upper'. Got {side!r}.")
    return (lower_bound, 1) if side == "lower" else (upper_bound, -1)
