"""Overlap: whether the logs cover the actions that the estimand needs."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.estimands import Functional
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.dose_support import dose_limits
from kcmc_jax.analysis.reporting.balance import outcome_weights, used_probabilities
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.intake import ContinuousData
from kcmc_jax.support.warning import Doubt

# Overlap is poor if the weights π/p leave less than this share of the rows' effective size,
_LEAST_EFFECTIVE_SHARE = 0.05
# or one row has more than this share of them,
_MOST_ON_ONE_ROW = 0.5
# or over this share of the policy goes to actions that had this chance, relative to an even draw.
_MOST_UNSUPPORTED, _NO_CHANCE = 0.01, 0.002
_INFINITE_VARIANCE = 0.5


def overlap_warnings(curve: Curve) -> Iterator[Doubt]:
    data, taken = curve.data, used_probabilities(curve)
    continuous, signed = isinstance(data, ContinuousData), outcome_weights(curve, taken)
    causes, sizes, totals = [], [], []
    for weights in (side for side in np.maximum([signed, -signed], 0) if side.any()):
        size, top, rows = effective_size(weights), weights.argmax(), weights > 0
        sizes.append((size, int(rows.sum())))
        dominant = weights[top] > _MOST_ON_ONE_ROW * weights.sum()
        if dominant or size < _LEAST_EFFECTIVE_SHARE * effective_size(data.weight[rows]):
            causes.append(
                f"row {data.table.rows[top]}, with a logging probability of "
                f"{taken[top]:.2g}, has {weights[top] / weights.sum():.0%} of the weight"
            )
    functionals = curve.functionals
    fitted = curve.nuisances.weighting.fitted
    ratios = [np.empty(0)]
    for functional in functionals:
        ratio = np.abs(functional.target) / fitted.taken
        if ratio.any():
            ratios.append(ratio[ratio > 0])
        for rows, mass in functional.parts():
            # The weights average to the policy's mass if p is right and covers the policy.
            excess, expected = ratio * rows - mass, data.mean(mass)
            if abs(data.mean(excess)) > max(5 * data.design.standard_error(excess), expected / 4):
                totals.append(f"{1 + data.mean(excess) / expected:.2f}")
    # A ratio of densities is unbounded, and the rows that would show it are mostly not drawn.
    if continuous and _tail_index(ratios[-1]) > _INFINITE_VARIANCE:
        causes.append(
            "the weights have so heavy a tail that their variance may be infinite, and then the "
            "intervals are too narrow"
        )
    if totals:
        causes.append(
            f"the mean importance weight is {' and '.join(totals)}, and should be 1, so either the "
            "logging probabilities are not those of the actions taken or the policy goes where the "
            "logs do not"
        )
    if (share := max(_unsupported_share(curve, x) for x in functionals)) > _MOST_UNSUPPORTED:
        causes.append(
            f"{share:.0%} of the policy falls on actions that are all but never logged there"
        )
    if causes:
        size, count = min(sizes)
        user = "the policy" if len(sizes) == 1 else "one side of the contrast"
        remedy = (
            "a policy nearer the logs" if continuous else "a subgroup in which every action occurs"
        )
        yield Doubt(
            "poor_overlap",
            f"Poor overlap: {'; '.join(causes)}. The effective sample size is {size:,.1f} of "
            f"the {count:,} rows that {user} uses. Consider {remedy}, or clip=.",
        )


def _tail_index(weights: np.ndarray) -> float:
    """Hill's estimate of k in P(weight > x) ∝ x^(−1/k), from the largest weights."""
    top = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    logs = np.log(np.sort(weights)[-top - 1 :])
    return float(np.mean(logs[1:] - logs[0])) if top else 0.0


def _unsupported_share(curve: Curve, functional: Functional) -> float:
    data, chances = curve.data, curve.nuisances.weighting.fitted.by_arm
    if not functional.by_arm.any():
        return 0.0
    unsupported = np.zeros(functional.by_arm.shape, bool)
    if (doses := functional.doses) is not None:
        seen, density = data.action[data.off_spike], curve.nuisances.treatment.density
        low, high = np.clip(dose_limits(data, data.off_spike), seen.min(), seen.max())[..., None]
        unsupported[:, 1:] = (doses < low) | (doses > high)
        unsupported[:, 1:] |= density is not None and density(doses) == 0
    else:
        if chances is not None:
            unsupported = chances < _NO_CHANCE / chances.shape[1]
        for part in (functional.by_arm > 0, functional.by_arm < 0):
            logged = data.action[data.at_action(part)]
            unsupported |= part & (np.bincount(logged, minlength=part.shape[1]) == 0)
    mass = np.abs(functional.by_arm) * (curve.estimand._population(curve.sample) > 0)[:, None]
    total = data.mean(data.over_actions(mass))
    return data.mean(data.over_actions(mass * unsupported)) / total if total else 0.0
