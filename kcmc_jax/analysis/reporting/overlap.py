"""Overlap: whether the logs cover the actions that the estimand needs."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.estimands import ATO, Functional
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.dose_support import dose_limits
from kcmc_jax.analysis.reporting.describe import wording_of
from kcmc_jax.analysis.reporting.tails import INFINITE_VARIANCE, tail_index
from kcmc_jax.analysis.reporting.unreached import unreached_kinds
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.intake import ContinuousData
from kcmc_jax.support.warning import Doubt

# Overlap is poor if the weights π/p leave less than this share of the rows' effective size,
_LEAST_EFFECTIVE_SHARE = 0.05
# or one row has more than this share of them,
_MOST_ON_ONE_ROW = 0.5
# or over this share of the policy goes to actions that had this chance, relative to an even draw.
_MOST_UNSUPPORTED = 0.01
_NO_CHANCE = 0.002
# The advice for two arms is the rule of Crump and others (2009), which keeps 0.1 to 0.9.
_FAIR_CHANCE = 0.2


def overlap_warnings(curve: Curve) -> Iterator[Doubt]:
    kinds = list(unreached_kinds(curve))
    causes = [
        *kinds,
        *_concentrated(curve),
        *_heavy_tailed(curve),
        *_wrong_totals(curve),
        *_unsupported(curve),
    ]
    if causes:
        yield Doubt(
            "poor_overlap",
            f"Poor overlap: {'; '.join(causes)}. The effective sample size is "
            f"{effective_rows(curve)}. {_remedy(curve, bool(kinds))}",
        )


def effective_rows(curve: Curve) -> str:
    """In words, Kish's effective size of the rows in use, on the side that loses most."""
    sides = _sides(curve) or [curve.sample.design.weight * curve.sample.population.weight]
    design = curve.sample.design
    sizes = [(design.effective_people(side), design.people(side > 0)) for side in sides]
    size, count = min(sizes, key=lambda pair: pair[0] / pair[1])
    user = "the policy" if len(sides) == 1 else "one side of the contrast"
    if not wording_of(curve).is_policy:
        user = "one arm"
    return f"{size:,.1f} of the {count:,} {curve.data.counted} that {user} uses"


def _sides(curve: Curve) -> list[np.ndarray]:
    """The weights of each sign, without those of `Logged()`."""
    signed = curve.outcome_weights(curve.nuisances.weighting.mean_used, logged=False)
    return [side for side in np.maximum([signed, -signed], 0) if side.any()]


def _remedy(curve: Curve, names_rows: bool) -> str:
    data = curve.data
    if isinstance(data, ContinuousData):
        return "Consider a policy nearer the logs."
    wording = wording_of(curve)
    subgroup = f"a subgroup in which every {wording.action} occurs"
    choices = []
    if data.has_propensity and curve.offers_trim:
        is_trimmed = curve.sample.population.trimmed is not None
        choices.append(
            "a higher trim" if is_trimmed else f"trim={_FAIR_CHANCE / data.arm_count:.2g}"
        )
        if not (wording.is_policy or isinstance(curve.estimand, ATO)):
            choices.append("policy=ATO()")
    if names_rows:  # a shrunk fit may give them a fair chance, so only a subgroup is sure to work
        others = f" Or try {' or '.join(choices)}." if choices else ""
        advice = (
            f"The result rests on the outcome model there. Pass {subgroup}, to leave those rows "
            "out."
        )
        return f"{advice}{others} {data.describe_blank_rows()}".rstrip()
    choices.append(subgroup)
    if wording.is_policy:
        choices.append("a policy nearer the logs")
    return f"Pass {', or '.join(choices)}. Each changes whom or what the result is about."


def _concentrated(curve: Curve) -> Iterator[str]:
    data = curve.data
    taken = curve.nuisances.weighting.mean_used
    population = curve.sample.population.weight
    chance = "a logging probability" if wording_of(curve).is_policy else "a chance of its treatment"
    for weights in _sides(curve):
        top = weights.argmax()
        share = weights[top] / weights.sum()
        least = _LEAST_EFFECTIVE_SHARE * effective_size((data.weight * population)[weights > 0])
        if share > _MOST_ON_ONE_ROW or effective_size(weights) < least:
            yield (
                f"row {data.table.rows[top]}, with {chance} of "
                f"{taken[top]:.2g}, has {share:.0%} of the weight"
            )


def _heavy_tailed(curve: Curve) -> Iterator[str]:
    """A ratio of densities is unbounded, and the rows that would show it are mostly not drawn."""
    targets = [each.target for each in curve.functionals if each.target.any()]
    if not (targets and isinstance(curve.data, ContinuousData)):
        return
    ratio = np.abs(targets[-1]) / curve.nuisances.weighting.fitted.taken
    ratio = ratio[ratio > 0]
    if tail_index(ratio, int(min(len(ratio) / 5, 3 * np.sqrt(len(ratio))))) > INFINITE_VARIANCE:
        yield (
            "the weights have so heavy a tail that their variance may be infinite, and then the "
            "intervals are too narrow"
        )


def _wrong_totals(curve: Curve) -> Iterator[str]:
    """The weights average to the policy's mass if p is right and covers the policy."""
    design = curve.sample.design
    totals = []
    for functional in curve.functionals:
        ratio = np.abs(functional.target) / curve.nuisances.weighting.fitted.taken
        for rows, mass in functional.parts():
            excess = ratio * rows - mass
            expected = design.mean(mass)
            if abs(design.mean(excess)) > max(5 * design.standard_error(excess), expected / 4):
                totals.append(f"{1 + design.mean(excess) / expected:z.2f}")
    if not totals:
        return
    causes = (
        "the propensities are wrong, some rows could not have had one of the treatments, or a "
        "subgroup was made from the treatment or the outcome"
    )
    if wording_of(curve).is_policy:
        causes = (
            "the logging probabilities are not those of the actions taken, the policy goes where "
            "the logs do not, or a policy or subgroup was made from the action taken or the outcome"
        )
    yield f"the mean importance weight is {' and '.join(totals)}, and should be 1, so {causes}"


def _unsupported(curve: Curve) -> Iterator[str]:
    share = max(_unsupported_share(curve, functional) for functional in curve.functionals)
    if share <= _MOST_UNSUPPORTED:
        return
    if wording_of(curve).is_policy:
        yield f"{share:.0%} of the policy falls on actions that are all but never logged there"
    else:
        yield f"{share:.0%} of the comparison is of treatments that such rows all but never get"


def _unsupported_share(curve: Curve, functional: Functional) -> float:
    data = curve.data
    chances = curve.nuisances.weighting.fitted.by_arm
    if not functional.by_arm.any():
        return 0.0
    unsupported = np.zeros(functional.by_arm.shape, bool)
    if (doses := functional.doses) is not None:
        seen = data.action[data.off_spike]
        density = curve.nuisances.treatment.density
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
