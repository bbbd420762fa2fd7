"""Negative controls: outcomes that the treatment cannot affect, whose effect is all confounding."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from kcmc_jax.analysis.estimation.breakdown import search_breakdown
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.reporting.benchmarking import QUANTILES, ControlStrength
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.columns import Label


class NegativeControl(NamedTuple):
    """The difference that the question's own contrast makes to one control."""

    name: Label
    curve: SensitivityCurve
    warnings: tuple[Doubt, ...]


def control_strengths(
    controls: Sequence[NegativeControl], progress: bool
) -> dict[Label, ControlStrength]:
    """The least Γ that explains each one away, the strongest first."""
    found = {control.name: _strength(control, len(controls), progress) for control in controls}
    return dict(sorted(found.items(), key=lambda item: -item[1].gamma))


def _strength(control: NegativeControl, count: int, progress: bool) -> ControlStrength:
    curve = control.curve
    alone, doubts = search_breakdown(curve, 0.0, progress)
    jointly = alone
    if count > 1:
        bonferroni = replace(curve, confidence=1 - (1 - curve.confidence) / count)
        jointly, _ = search_breakdown(bonferroni, 0.0, progress)
    return ControlStrength(
        gamma=alone.interval,
        quantiles=dict.fromkeys(QUANTILES, alone.interval),
        bound=alone.bound,
        joint=jointly.interval,
        estimate=curve.estimate,
        standard_error=curve.raw_estimate.standard_error,
        size=curve.sample.size,
        warnings=(*control.warnings, *doubts),
    )
