"""What a printed report says first: the estimate, and the level at which it breaks down."""

import math
from collections.abc import Iterator, Sequence

from kcmc_jax.analysis.estimation.breakdown import search_breakdown
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.reporting.benchmarking import ControlStrength
from kcmc_jax.analysis.reporting.display import number_format
from kcmc_jax.analysis.reporting.negative_controls import NegativeControl, control_strengths
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.models import Tan
from kcmc_jax.support.forks import can_compute
from kcmc_jax.tables.columns import Label


def finding(
    summary: Summary,
    wording: Wording,
    curve: SensitivityCurve,
    controls: Sequence[NegativeControl],
    progress: bool,
) -> Iterator[str]:
    """Its sentences. Printing issues no warning, so that of a failed search is said here."""
    show = number_format(summary)
    low, high = curve.unconfounded_interval
    yield (
        f"With no hidden confounding, the {wording.noun} is {show(summary.estimate)} "
        f"({wording.confidence} interval {show(low)} to {show(high)}; standard error "
        f"{show(summary.standard_error)})."
    )
    if wording.null is None or wording.parameter is None or not can_compute():
        last = summary.levels.argmax()
        yield (
            f"Within the model{wording.where(summary.levels[last])}, the interval is "
            f"{show(summary.lower_ci[last])} to {show(summary.upper_ci[last])}."
        )
    else:
        found, doubts = search_breakdown(curve, None, progress)
        yield str(found)
        yield from doubts
    if can_compute():  # a forked process can still print what is known
        for name, control in control_strengths(controls, progress).items():
            yield _of_control(name, control, curve.sample.size)
    if count := len(summary.warnings):
        yield f"Read the {'warning' if count == 1 else f'{count} warnings'} below."


def _of_control(name: Label, control: ControlStrength, size: int) -> str:
    caveats = [f"on {control.size:,} rows"] * (control.size != size)
    caveats += ["with a warning in calibrate()"] * bool(control.warnings)
    subject = f"negative control {name!r}" + (f" ({', '.join(caveats)})" if caveats else "")
    if control.gamma == 1:
        return f"The {subject} shows no clear confounding."
    if math.isinf(control.gamma):
        return f"No Gamma explains away the {subject}."
    return f"The {subject} takes Gamma = {control.gamma:.3g} to explain away."


def meaning_of_level(wording: Wording) -> str:
    """What a level limits."""
    if wording.unseen_groups:
        return (
            "Gamma is the largest factor by which confounding and dropout together make an outcome "
            "likelier or less likely in an unseen group than among the rows that are seen."
        )
    if wording.parameter != "Gamma":
        subject = "hidden confounding"
        if wording.dropout:
            subject += " and informative dropout together"
        if wording.parameter is None:
            return f"The Box limits how far {subject} may move each row's weight."
        return f"The budget limits how far {subject} may move the weights on average."
    what = "odds" if isinstance(wording.model.box, Tan) else "likelihood"
    event = "any action" if wording.is_policy else "treatment"
    if wording.dropout:
        event += " and being observed (confounding and dropout together)"
    budget = "" if wording.model.divergence is None else ", within the model's budget"
    return (
        f"Gamma is the largest factor by which hidden causes change the {what} of "
        f"{event}{wording.per_period}{budget}."
    )
