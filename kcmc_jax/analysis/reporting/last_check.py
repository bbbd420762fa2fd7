"""The last check of a result's own numbers, for faults whose cause no other check knows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Estimate
from kcmc_jax.analysis.estimands.scales import LOG
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.outcomes import Outcome
from kcmc_jax.analysis.reporting.balance import worst_imbalances
from kcmc_jax.models.base import is_open
from kcmc_jax.support.warning import Doubt

# Solves are exact to about this share of the outcome's deviation, so less is no width.
_NO_WIDTH = 1e-6
_USUAL_IMBALANCE = 0.1  # the standardised difference that counts as balanced


def last_check(curve: Curve) -> Iterator[Doubt]:
    fields = curve.fields()
    outcome = curve.sample.outcome
    may_be_infinite = curve.estimand._scale is LOG
    return _implausible(
        [
            *_not_finite(fields, may_be_infinite),
            *_beyond_range(_largest_error(curve, fields), outcome),
            *_no_width(curve, fields),
            *_worse_balance(curve),
        ]
    )


def last_sequence_check(curve: SensitivityCurve) -> Iterator[Doubt]:
    faults = list(_not_finite(curve.fields(), may_be_infinite=curve.estimand._scale is LOG))
    if curve.sample.outcome.is_constant and curve.limits[0] == curve.limits[1]:
        faults.append(_flat_bounds("", curve.sample.outcome))
    return _implausible(faults)


def last_dose_check(
    fields: Mapping[str, Any], levels: np.ndarray, outcome: Outcome
) -> Iterator[Doubt]:
    errors = (np.max(fields[name]) for name in ("standard_error", "lower_se", "upper_se"))
    faults = [*_not_finite(fields), *_beyond_range(max(errors), outcome)]
    widths = np.max(fields["upper"] - fields["lower"], axis=1)
    if ((levels > 1) & (widths <= _NO_WIDTH * outcome.scale * np.minimum(levels - 1, 1))).any():
        faults.append(_flat_bounds(" at any dose", outcome))
    return _implausible(faults)


def _implausible(faults: Iterable[str]) -> Iterator[Doubt]:
    if found := "; ".join(faults):
        yield Doubt(
            "implausible_result",
            f"The result is implausible: {found}. Do not rely on it. Look at the outcome's "
            "values, at the overlap, and at any other warning.",
        )


def _not_finite(fields: Mapping[str, Any], may_be_infinite: bool = False) -> Iterator[str]:
    """A ratio's ends and their errors may be infinite, as a note then says. Nothing else may."""

    def is_faulty(name: str) -> bool:
        if may_be_infinite and name not in ("estimate", "standard_error"):
            return bool(np.isnan(fields[name]).any())
        return not np.isfinite(fields[name]).all()

    if names := [name for name in fields if name != "levels" and is_faulty(name)]:
        yield f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} not finite"


def _beyond_range(error: float, outcome: Outcome) -> Iterator[str]:
    low, high = outcome.range
    if low < high and high - low < error < math.inf:
        yield f"a standard error of {error:.3g} exceeds the outcome's range of {high - low:.3g}"


def _flat_bounds(where: str, outcome: Outcome) -> str:
    cause = "as if the covariates fixed the outcome"
    if outcome.is_constant:
        cause = f"since the outcome is {outcome.range[0]:zg} on every row"
    return f"the bounds have no width{where}, {cause}"


def _largest_error(curve: Curve, fields: Mapping[str, Any]) -> float:
    """In the outcome's unit: the result's own, or else that of a mean which it is made of."""
    if curve.estimand._is_weighted_mean:
        return float(np.max([fields["standard_error"], *fields["lower_se"], *fields["upper_se"]]))
    sample = curve.sample
    weight = sample.population.weight
    errors = []
    for which in range(len(curve.estimators)):
        mean = Estimate.ratio_of_means(sample, curve.mean_scores(which, None, 0), weight)
        errors.append(sample.design.standard_error(mean.influence))
    return max(errors)


def _no_width(curve: Curve, fields: Mapping[str, Any]) -> Iterator[str]:
    outcome = curve.sample.outcome
    unit = outcome.scale if curve.estimand._is_weighted_mean else abs(curve.estimate)
    read = np.any([functional.target != 0 for functional in curve.functionals], axis=0)
    if read.any() and np.ptp(outcome.values[read]) == 0 and not outcome.is_constant:
        return  # the warning of too few events says so
    first, *others = curve.functionals
    if others and all(np.array_equal(first.by_arm, x.by_arm) for x in others):
        return  # a policy over itself is 1
    flat = []
    for level, lower, upper in zip(curve.levels, fields["lower"], fields["upper"], strict=True):
        model = curve.at(level)
        if not (is_open(model) and upper <= lower + _NO_WIDTH * unit):
            continue
        # A slight tilt, or a policy that differs from another by a hair, rightly has little.
        room = max(repeats[0].room(model) for repeats in curve.estimators)
        if room > 0 and upper <= lower + _NO_WIDTH * unit * min(room, 1):
            flat.append(level)
    if flat:
        yield _flat_bounds(curve.where(flat), outcome)


def _worse_balance(curve: Curve) -> Iterator[str]:
    if not curve.nuisances.weighting.is_balanced:
        return
    before, after = worst_imbalances(curve)
    # Among few rows, a standardised difference moves by about this much through chance alone.
    noise = 2 / math.sqrt(curve.sample.design.effective_units(curve.sample.population.weight))
    if after > before + max(_USUAL_IMBALANCE, noise):
        yield (
            f"balancing made the weights worse, from a largest standardised difference of "
            f"{before:.2f} to one of {after:.2f}"
        )
