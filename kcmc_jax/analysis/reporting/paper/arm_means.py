"""Each arm's size, events, crude mean and adjusted mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Always
from kcmc_jax.analysis.estimands.within_arm import EffectWithinArm, MeanWithinArm
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.pooled import pooled
from kcmc_jax.analysis.outcomes import Censored
from kcmc_jax.analysis.reporting.describe import wording_of
from kcmc_jax.analysis.reporting.display import digits_for
from kcmc_jax.analysis.reporting.exports import Printed
from kcmc_jax.analysis.reporting.groups import grouping_of, summarize_group
from kcmc_jax.analysis.reporting.layout import Layout
from kcmc_jax.analysis.reporting.listing import Group, Listing
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.arms import Arms, NoSuchArmError
from kcmc_jax.tables.labels import Label


@dataclass(frozen=True, kw_only=True, eq=False)
class ArmMean(Group):
    """One arm. Its `estimate` and bounds are of the mean outcome if the population all took it.

    Attributes:
        size: how many of the population's rows took it, without any weights.
        events: how many of those had the event, by any horizon; None unless the outcome is 0 or 1,
            or a censored time.
        crude: their own mean outcome, under the sampling weights alone. For a censored time it is
            that of Kaplan and Meier, or with competing events of Aalen and Johansen.
    """

    events: int | None
    crude: float


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ArmMeans(Printed, Listing[ArmMean]):
    """A mapping from each arm to its `ArmMean`.

    Attributes:
        warnings: the arms' warnings of a kind that the report does not have already.
    """

    warnings: tuple[Doubt, ...]
    _sentence: str

    def __getitem__(self, arm: Any) -> ArmMean:
        arms = Arms(tuple(self._entries))
        if (position := arms.find(arm)) is None:
            raise NoSuchArmError(f"{arm!r} is not among the arms {arms} that this result covers.")
        return self._entries[arms.labels[position]]

    def _described(self, entry: ArmMean) -> dict[str, Any]:
        return {"size": entry.size, "events": entry.events, "crude": entry.crude}

    def _layout(self) -> Layout:
        known = [x for x in self.values() if 0 < x.standard_error < math.inf]
        show = digits_for(
            max((abs(x.estimate) for x in known), default=0.0),
            min((x.standard_error for x in known), default=0.0),
        )
        levels = len(next(iter(self.values())).levels)
        has_events = all(entry.events is not None for entry in self.values())
        added = [["events"] * has_events + ["crude", "adjusted"]]
        for entry in self.values():
            events = [f"{entry.events:,}"] if has_events else []
            added.append([*events, show(entry.crude), show(entry.estimate)])
            added += [[""] * len(added[0])] * (levels - 1)
        pairs = zip(self._cells("arm", show), added, strict=True)
        return Layout(
            title=self._title,
            heading=[],
            table=[[*row[:2], *more, *row[2:]] for row, more in pairs],
            left_columns=1,
            sentence=self._sentence,
            warnings=self.warnings,
            notes=(),
        )


def covered_arms(curve: Curve) -> np.ndarray:
    """A user's model is fitted, and trimming secures overlap, only for the arms that are needed."""
    needed = curve.nuisances.weighting.arms
    is_partial = curve.nuisances.has_users_fit or curve.sample.population.trimmed is not None
    if is_partial and not isinstance(curve.estimand, EffectWithinArm):
        return needed
    return np.ones_like(needed)


def arm_curves(curve: Curve, method: str) -> dict[Label, Curve]:
    """For each arm, the curve of the mean outcome under it, in the question's own population."""
    sample = curve.sample
    estimand = curve.estimand
    if (labels := curve.data.labels) is None:
        raise ValueError(f"{method}() needs a treatment with arms, and this one is a dose.")
    if isinstance(estimand, EffectWithinArm):
        own, other = estimand._own_and_other(sample)
        means = {arm: MeanWithinArm(labels[own], labels[other], arm == own) for arm in (0, 1)}
        return {labels[arm]: curve.asking(x, curve.nuisances) for arm, x in means.items()}
    arms = covered_arms(curve)
    if not arms.any():
        raise ValueError(f"{method}() has no arm to show, since {estimand!r} needed none fitted.")
    with fitting_context(curve.n_jobs):
        nuisances = curve.nuisances.for_arms(sample, arms)
    return {labels[x]: curve.asking(Always(labels[x]), nuisances) for x in np.flatnonzero(arms)}


def find_arm_means(curves: Sequence[Curve], known: Sequence[Doubt], progress: bool) -> ArmMeans:
    """From the question's curve on each table, and the warnings that are `known` already."""
    by_table = [arm_curves(curve, "arm_means") for curve in curves]
    first = curves[0]
    entries = {}
    for label in by_table[0]:
        parts = [each[label] for each in by_table]
        result = summarize_group(grouping_of(pooled(parts)), partial(pooled, parts), progress)
        arm = (first.data.labels or ()).index(label)
        size, events, crude = np.mean([_unadjusted(x.sample, arm) for x in curves], axis=0).tolist()
        entries[label] = ArmMean(
            **vars(result) | {"size": round(size)},
            events=None if math.isnan(events) else round(events),
            crude=crude,
        )
    codes = {doubt.code for doubt in known}
    outcome = first.sample.outcome
    return ArmMeans(
        joint=False,
        warnings=tuple(
            doubt.followed_by(f"This concerns the arm {label!r}.")
            for label, entry in entries.items()
            for doubt in entry.warnings
            if doubt.code not in codes
        ),
        _entries=entries,
        _column="arm",
        _title=f"Mean {outcome.name} under each arm of {first.data.treatment_name}",
        _wording=wording_of(next(iter(by_table[0].values()))),
        _sentence=_explanation(curves),
    )


def _unadjusted(sample: Sample, arm: int) -> tuple[float, float, float]:
    """An arm's size, events and crude mean, with NaN for what it lacks."""
    outcome = sample.outcome
    rows = sample.population.members & (sample.data.arm == arm)
    seen = rows & outcome.observed
    people = sample.design.people
    if not seen.any():
        return people(rows), math.nan, math.nan
    if isinstance(outcome, Censored):
        return people(rows), people(rows & outcome.has_event), outcome.unadjusted(rows)
    events = people(seen & (outcome.values == 1)) if outcome.is_indicator else math.nan
    return people(rows), events, np.average(outcome.values[seen], weights=sample.data.weight[seen])


def _explanation(curves: Sequence[Curve]) -> str:
    first = curves[0]
    sentence = (
        f"The adjusted mean is that of {first.estimand._whom(first.sample)}, had they all taken "
        "that arm, with no hidden confounding. The crude mean is that of the arm's own rows"
    )
    if isinstance(first.sample.outcome, Censored):
        sentence += ", allowing for censoring"
    elif first.sample.outcome.has_dropout:
        sentence += " whose outcome is seen"
    if len(curves) > 1:
        sentence += ", averaged over the imputations like the counts"
    return f"{sentence}."
