"""What a reader must know of a result that does not put it in doubt."""

import math
from collections.abc import Iterator

from kcmc_jax.analysis.estimands import ATO
from kcmc_jax.analysis.estimands.scales import LOG
from kcmc_jax.analysis.estimands.within_arm import EffectWithinArm
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.outcomes import Outcome
from kcmc_jax.analysis.reporting.describe import wording_of
from kcmc_jax.analysis.reporting.follow_up import follow_up_notes
from kcmc_jax.support.checks import SIDES

UNSEEN_GROUPS = (
    "With missing outcomes, this effect assumes of each unseen group (the arm's own dropouts, and "
    "that whole arm under the other one) that at each value of the covariates its outcomes are "
    "within a factor Gamma in likelihood of those seen under the same arm."
)


def find_notes(curve: Curve) -> list[str]:
    return [*analysis_notes(curve), *held_notes(curve)]


def analysis_notes(curve: Curve) -> list[str]:
    """Those that do not depend on the numbers which came out."""
    return [
        *curve.data.notes,
        *curve.nuisances.notes,
        *constant_notes(curve.sample.outcome),
        *_assumptions(curve),
        *follow_up_notes(curve.sample),
        *_conservative(curve),
    ]


def constant_notes(outcome: Outcome) -> Iterator[str]:
    if outcome.is_constant:
        yield "The outcome is the same on every row, so the intervals show no noise."


def _assumptions(curve: Curve) -> Iterator[str]:
    if isinstance(curve.estimand, ATO):
        sample = curve.sample
        size = sample.design.effective_people(sample.data.weight * sample.population.weight)
        yield (
            "Overlap weights make this the effect among those who could well have had either "
            f"treatment: in effect {size:,.0f} of the {sample.size:,} {sample.data.counted}. "
            "table_one() describes them."
        )
    has_dropped = curve.data.arguments["keep_missing"] and curve.data.left_out["a missing value"]
    if isinstance(curve.estimand, EffectWithinArm) and has_dropped:
        yield (
            f"With drop_missing=True the {type(curve.estimand).__name__} drops any row that lacks "
            "the outcome. To keep such rows, pass keep_missing=True alone."
        )
    if wording_of(curve).unseen_groups:
        yield UNSEEN_GROUPS
    if not curve.first.doubly_robust:
        yield (
            "The standard errors treat the propensity as known, which is usually conservative "
            "when it was fitted."
        )


def _conservative(curve: Curve) -> Iterator[str]:
    if not (curve.is_separable or curve.is_sharpened):
        yield (
            "The two means are bounded apart, though their worst cases cannot hold at once, so "
            "the bounds are valid but wider than they need be."
        )


def held_notes(curve: SensitivityCurve) -> Iterator[str]:
    low, high = curve.limits
    limited = []
    crossed = []
    infinite = []
    nested = []
    for level in curve.levels:
        for sign in SIDES.values():
            value = curve.raw_bound(level, sign).value
            interval = curve.interval(level, sign)
            if math.isinf(interval) and curve.estimand._scale is LOG:
                infinite.append(level)
            elif low < high and (interval in (low, high) or not low <= value <= high):
                limited.append(level)
            elif sign * (value - curve.estimate) > curve.rounding:
                crossed.append(level)
            elif curve.was_nested(level, sign):
                nested.append(level)
    if infinite:
        yield (
            f"The denominator can reach 0{curve.where(infinite)}, or the numerator has no limit, "
            "so the upper end is infinite."
        )
    if limited:
        yield (
            f"The limits [{low:.6g}, {high:.6g}] follow from the outcome's range. A bound or an "
            f"interval passed them{curve.where(limited)}, and was cut back to them."
        )
    if crossed:
        yield (
            f"Sampling noise put a bound on the wrong side of the estimate{curve.where(crossed)}, "
            "so that bound was set to the estimate."
        )
    if nested:
        yield (
            f"Sampling noise left an interval{curve.where(nested)} short of a lower level's, so it "
            "was widened to hold that."
        )
