"""The warnings of a sequence that depend on the units which a result is for."""

from collections.abc import Iterator, Sequence

import numpy as np

from kcmc_jax.analysis.estimands import Functional
from kcmc_jax.analysis.reporting.diagnostics import convergence_warnings, small_sample_warnings
from kcmc_jax.analysis.reporting.last_check import last_sequence_check
from kcmc_jax.analysis.reporting.periods import FEWEST_EFFECTIVE
from kcmc_jax.analysis.reporting.tails import tail_warnings
from kcmc_jax.analysis.sequences.curve import SequenceCurve
from kcmc_jax.analysis.sequences.support import Support, effective_sizes
from kcmc_jax.analysis.sequences.weights import Path
from kcmc_jax.intake import SampleDesign
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.warning import Doubt

_MOST_UNSUPPORTED = 0.03  # of the population, over all periods


def sequence_warnings(curve: SequenceCurve) -> list[Doubt]:
    supports = curve.supports
    few = list(_few_followers(curve, supports))
    unsupported = list(_poor_overlap(curve, supports))
    return [
        *few,
        *unsupported,
        *([] if few or unsupported else _wrong_probabilities(curve)),
        *_poor_follow_up(curve, supports),
        *([] if few else _small_sample(curve)),
        *convergence_warnings(curve),
        *last_sequence_check(curve),
    ]


def why_unknown(curve: SequenceCurve) -> Doubt | None:
    """Why the data say nothing of the result, if they do not."""
    functionals = []
    for which, (policy, paths) in enumerate(zip(curve.policies, curve.paths, strict=True)):
        first = paths[0].steps[0]
        if not (paths[0].start * first.chosen).any():
            return Doubt(
                "not_logged",
                f"No unit starts as {policy!r} does, so the data say nothing of the result.",
            )
        weights = curve.final_weights[which]
        masses = np.array([np.ones(len(weights)), np.zeros(len(weights))])
        functionals.append(Functional(target=weights, by_arm=first.policy, masses=masses, total=1))
    reason = curve.estimand._why_undefined(curve.sample, functionals)
    return Doubt("undefined_ratio", reason) if reason else None


def _few_followers(curve: SequenceCurve, supports: Sequence[Support]) -> Iterator[Doubt]:
    design = curve.sample.design
    # A sample that was small to start with has a warning of its own.
    fewest = min(FEWEST_EFFECTIVE, design.effective_units(curve.sample.population.weight) / 4)
    causes = []
    for which, (policy, support) in enumerate(zip(curve.policies, supports, strict=True)):
        if (sizes := support.effective_size).min() < fewest:
            causes.append(
                f"under {policy!r} they fall below {fewest:.0f} at "
                f"{curve.periods[int(np.argmax(sizes < fewest))]}, and to {sizes.min():.1f} at the "
                f"least, with {support.followers[-1]:,} unit(s) following it to the end"
            )
        elif levels := [x for x in curve.levels if _least_size(curve, which, x) < fewest]:
            causes.append(
                f"{policy!r} has {sizes.min():.0f} with no hidden confounding, but its worst case "
                f"leaves fewer than {fewest:.0f}{curve.where(levels)}"
            )
    if not causes:
        return
    remedy = "Use fewer periods, or a policy nearer the logs."
    if min(support.effective_size[0] for support in supports) < fewest:
        remedy = "Few units even start as the policy does, so choose one nearer the logs."
    elif curve.paths[0][0].states is None:
        remedy += (
            " If a row's covariates hold all of the past that matters, and hidden causes do not "
            'last, pass history=0 and confounding="memoryless", whose weights do not grow so.'
        )
    yield Doubt(
        "few_followers",
        f"The weights leave too few effective units: {'; '.join(causes)}. The result then rests on "
        f"the outcome models, and its intervals may be too narrow. See report.periods(). {remedy}",
    )


def _least_size(curve: SequenceCurve, policy: int, level: float | None) -> float:
    if not curve.is_moved(policy, level):
        return np.inf
    paths = curve.paths[policy]
    sides = (curve.terms(policy, level, sign) for sign in SIDES.values())
    return min(effective_sizes(paths, curve.sample.design, terms).min() for terms in sides)


def _poor_overlap(curve: SequenceCurve, supports: Sequence[Support]) -> Iterator[Doubt]:
    causes = [
        f"for about {min(share, 1):.0%} of the units, most of all at "
        f"{curve.periods[int(support.unsupported.argmax())]}, {policy!r} needs an action that no "
        "unit with such a history took"
        for policy, support in zip(curve.policies, supports, strict=True)
        if (share := support.unsupported.sum()) > _MOST_UNSUPPORTED
    ]
    if causes:
        yield Doubt(
            "poor_overlap",
            f"Poor overlap: {'; '.join(causes)}. See report.periods(). Choose a policy that takes "
            "only such actions as the logs do.",
        )


def _wrong_probabilities(curve: SequenceCurve) -> Iterator[Doubt]:
    for policy, paths in zip(curve.policies, curve.paths, strict=True):
        if (total := _wrong_total(paths[0], curve.sample.design)) is not None:
            yield Doubt(
                "wrong_probabilities",
                f"The mean weight of {policy!r} is {total:z.2f}, and should be 1. So the "
                "probabilities are not those of the actions taken, or the policy was made from "
                "those actions. Check logging_prob or propensity, and the policy.",
            )
            return


def _wrong_total(path: Path, design: SampleDesign) -> float | None:
    """The mean weight if it is clearly not 1. Each period's ratio has the mean 1 if p is right."""
    excess = np.zeros(len(path.start))
    for step, arrival in zip(path.steps, path.arrivals(), strict=True):
        excess[step.period.units] += arrival * (step.ratio - 1)
    expected = design.mean(path.start)
    mean = design.mean(excess)
    is_wrong = abs(mean) > max(5 * design.standard_error(excess - mean), expected / 4)
    return 1 + mean / expected if is_wrong else None


def _poor_follow_up(curve: SequenceCurve, supports: Sequence[Support]) -> Iterator[Doubt]:
    shares = max((support.unfollowed for support in supports), key=np.sum)
    if shares.sum() > _MOST_UNSUPPORTED:
        yield Doubt(
            "poor_follow_up",
            f"About {min(shares.sum(), 1):.0%} of the units are of a kind that was always lost, "
            f"most of all at {curve.periods[int(shares.argmax())]}. No weight can stand for them, "
            "so the result rests on the outcome models. Use fewer periods, or a "
            "subgroup that could be followed.",
        )


def _small_sample(curve: SequenceCurve) -> Iterator[Doubt]:
    sample = curve.sample
    parts = [weights > 0 for weights in curve.final_weights]
    yield from small_sample_warnings(sample, parts, curve.raw_estimate.freedom)
    predicted = sample.outcome.standardize(curve.paths[0][0].steps[0].mean)
    yield from tail_warnings(sample, predicted, parts)
