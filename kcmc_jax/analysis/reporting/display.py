"""What a printed report says, and with how many digits."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from kcmc_jax.analysis.reporting.layout import Layout
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.learners import Learner
from kcmc_jax.models import Tan


class Estimated(Protocol):
    @property
    def estimate(self) -> float: ...

    @property
    def standard_error(self) -> float: ...


def layout_of(summary: Summary, wording: Wording) -> Layout:
    return Layout(
        title=summary.estimand,
        heading=_heading(summary, wording),
        table=table_by_level(summary, wording, number_format(summary)),
        sentence=_sentence(summary, wording),
        warnings=summary.warnings,
        notes=summary.notes,
    )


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


def _heading(summary: Summary, wording: Wording) -> list[str]:
    settings = summary.settings
    basis = f"{summary.basis_size:,} basis columns" if summary.basis_size else "in closed form"
    return [
        f"{len(summary.rows):,} rows; {settings['estimator']} estimator; "
        f"model {settings['model']}; {basis}",
        *fit_lines(summary, wording),
    ]


def fit_lines(summary: Summary, wording: Wording) -> list[str]:
    show = number_format(summary)
    return [
        f"Logging policy: {summary.settings['logging_policy']}",
        *learner_lines(summary.learners, wording),
        f"With no hidden confounding: {show(summary.estimate)} "
        f"(standard error {show(summary.standard_error)})",
    ]


def learner_lines(fits: dict[str, tuple[Learner, ...]], wording: Wording) -> Iterator[str]:
    """The learners that the stacks use, each with its weight and its held-out loss."""
    for nuisance, learners in fits.items():
        if math.isnan(learners[0].loss):  # as for a user's survival model
            yield f"{nuisance.capitalize()}: {learners[0].name}"
            continue
        loss = "log loss" if nuisance != "outcome" or wording.binary else "squared error"
        used = []
        for each in learners:
            weight = f"{each.weight:.2f} x " if len(learners) > 1 else ""
            if each.weight >= 0.005:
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


def _sentence(summary: Summary, wording: Wording) -> str:
    order = np.argsort(summary.levels)
    show = number_format(summary)
    last = order[-1]
    condition = "If hidden confounding stays within the model"
    if wording.dropout:
        condition = "If hidden confounding and informative dropout together stay within the model"
    condition += wording.where(summary.levels[last])
    if wording.parameter == "Gamma" and wording.model.divergence is None:
        what = "odds" if isinstance(wording.model.box, Tan) else "likelihood"
        event = "any action"
        if wording.dropout:
            event = "taking any action and being observed (confounding and dropout together)"
        condition = (
            f"If hidden factors change the {what} of {event} by at most a factor of "
            f"{summary.levels[last]:g}{wording.per_period}"
        )
    null = wording.null
    sentence = (
        f"{condition}, the {wording.noun} lies between "
        f"{show(summary.lower_ci[last])} and {show(summary.upper_ci[last])}, with "
        f"{wording.confidence} confidence."
    )
    if null is None or wording.parameter is None:
        return sentence
    clear = ((summary.lower_ci > null) | (summary.upper_ci < null))[order]
    at = [f"{wording.parameter} = {level:g}" for level in summary.levels[order]]
    if clear.all():
        return f"{sentence} The interval excludes {null:g} at every level shown."
    if not clear[0]:
        return f"{sentence} The interval includes {null:g} already at {at[0]}."
    first = int(clear.argmin())
    return f"{sentence} The interval excludes {null:g} at {at[first - 1]}, but not at {at[first]}."
