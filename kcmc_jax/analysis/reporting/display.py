"""The parts that printed results share, and how many digits they show."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from kcmc_jax.analysis.reporting.summary import Wording
from kcmc_jax.learners import Learner

LEAST_WEIGHT = 0.005  # a learner with less weight in a stack counts as not used


class Estimated(Protocol):
    @property
    def estimate(self) -> float: ...

    @property
    def standard_error(self) -> float: ...


class Fitted(Protocol):
    @property
    def settings(self) -> dict[str, Any]: ...
    @property
    def learners(self) -> dict[str, tuple[Learner, ...]]: ...


def number_format(summary: Estimated) -> Callable[[float], str]:
    return digits_for(abs(summary.estimate), summary.standard_error)


def digits_for(size: float, error: float) -> Callable[[float], str]:
    """Enough digits to show two of the standard error, and the same on every line.

    A value that rounds to zero has no sign.
    """
    if not 1e-12 * size < error < math.inf:
        return lambda value: f"{value:z.6g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 9:
        return lambda value: f"{value:z,.{max(-last, 0)}f}"
    digits = max(math.floor(math.log10(max(size, error))) - last, 2)
    return lambda value: f"{value:z.{digits}e}"


def fit_lines(result: Fitted, wording: Wording) -> Iterator[str]:
    """Where the propensity comes from, and the learners in use with their weights and losses."""
    yield f"{wording.propensity.capitalize()}: {result.settings['logging_policy']}"
    for nuisance, learners in result.learners.items():
        if math.isnan(learners[0].loss):  # as for a user's survival model
            yield f"{nuisance.capitalize()}: {learners[0].name}"
            continue
        loss = "log loss" if nuisance != "outcome" or wording.binary else "squared error"
        used = []
        for each in learners:
            weight = f"{each.weight:.2f} x " if len(learners) > 1 else ""
            if each.weight >= LEAST_WEIGHT:
                used.append(f"{weight}{each.name} ({each.loss:.4g})")
        yield f"{nuisance.capitalize()} (held-out {loss}): {' + '.join(used) or 'a constant'}"


def table_by_level(summary: Any, wording: Wording, show: Callable[[float], str]) -> list[list[str]]:
    """The cells of any result that has levels, bounds and intervals."""
    rows = [[wording.parameter or "model", "lower", "upper", f"{wording.confidence} interval"]]
    for k, level in enumerate(summary.levels):
        name = f"{level:g}" if wording.parameter else "Box"
        interval = f"{show(summary.lower_ci[k])} to {show(summary.upper_ci[k])}"
        rows.append([name, show(summary.lower[k]), show(summary.upper[k]), interval])
    return rows
