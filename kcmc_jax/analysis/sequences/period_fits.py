"""The fits of one period that know no policy: of its action, and of who is lost in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.nuisance.treatment import Propensities, TreatmentFit, fit_treatment
from kcmc_jax.analysis.nuisance.weighting import floored
from kcmc_jax.analysis.sequences.history import History
from kcmc_jax.analysis.sequences.periods import FollowUp, Period
from kcmc_jax.intake import DiscreteData, SampleDesign
from kcmc_jax.learners import DefaultLearner, Learner, Splits, Target, UserLearner

# A user's model is fitted in a period only if each arm taken then has this many rows.
_FEWEST_ARM_ROWS = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodFit:
    """A period on each split, with the learners of its history. They know only its own `arms`."""

    repeats: list[Period]
    arms: np.ndarray  # the positions of the arms that were taken in this period
    learner: DefaultLearner
    treatment: TreatmentFit
    loss_learners: tuple[Learner, ...]

    @classmethod
    def of(cls, history: History, period: int, splits: Splits, clip: float | None) -> Self:
        trajectories = history.trajectories
        panel = trajectories.panel
        rows = panel.by_period[period]
        data, arms = history.data_at(period)
        learner = DefaultLearner.on(data, data.covariates, _on_units(splits, panel.unit[rows]))
        treatment = _fit_treatment(learner)
        courses = trajectories.courses.take(rows)
        continues = ~panel.is_last[rows]
        follow_ups, loss_learners = _fit_follow_up(
            learner, courses.seen, courses.leaves, continues, courses.interim
        )
        repeats = []
        for folds, fit, follow_up in zip(
            learner.splits.repeats, treatment.repeats, follow_ups, strict=True
        ):
            chances = data.propensity
            if chances is None:
                chances = np.zeros((len(rows), trajectories.data.arm_count))
                chances[:, arms] = fit.by_arm
            repeats.append(
                Period(
                    units=panel.unit[rows],
                    arm=arms[data.action],
                    weight=data.weight,
                    reward=courses.reward,
                    so_far=trajectories.so_far[rows],
                    continues=continues,
                    folds=folds,
                    chances=chances,
                    taken=floored(data, fit.taken, clip),
                    follow_up=follow_up,
                )
            )
        return cls(
            repeats=repeats,
            arms=arms,
            learner=learner,
            treatment=treatment,
            loss_learners=loss_learners,
        )

    @property
    def data(self) -> DiscreteData:
        assert isinstance(self.learner.data, DiscreteData)
        return self.learner.data

    @property
    def first(self) -> Period:
        return self.repeats[0]

    @property
    def is_known(self) -> np.ndarray:
        """The rows whose reward and next row, if there is to be one, were both recorded."""
        return self.first.follow_up.weight > 0

    @cached_property
    def of_followed(self) -> DefaultLearner:
        """The learner in which the rows that were followed stand for those that were lost."""
        if self.is_known.all():
            return self.learner
        factor = np.mean([period.follow_up.weight for period in self.repeats], axis=0)
        weight = self.data.weight * np.where(self.is_known, factor, 1)
        data = replace(
            self.data, design=SampleDesign(weight / weight.mean(), self.data.design.cluster)
        )
        return DefaultLearner.on(data, data.covariates, self.learner.splits)

    def on_all_arms(self, by_own_arm: np.ndarray) -> np.ndarray:
        """Predictions for every arm. One that nobody took in this period gets the others' mean."""
        found = np.repeat(by_own_arm.mean(axis=1, keepdims=True), self.first.chances.shape[1], 1)
        found[:, self.arms] = by_own_arm
        return found


def users_learner(argument: str, model: Any, learner: DefaultLearner) -> UserLearner | None:
    """The user's model on a period's rows, unless there is none or those are too few for it."""
    data = learner.data
    if model is None or not learner.has_columns:
        return None
    for arm in range(data.arm_count):
        rows = data.arm == arm
        is_spread = all(np.ptp(folds.of_row[rows]) > 0 for folds in learner.splits.repeats)
        if rows.sum() < _FEWEST_ARM_ROWS or not is_spread:
            return None
    return UserLearner(argument, model, data, learner.splits)


def _on_units(splits: Splits, units: np.ndarray) -> Splits:
    """The splits of some units, without the folds that none of them is in."""
    part = splits.take(units)
    repeats = (replace(x, of_row=np.unique(x.of_row, return_inverse=True)[1]) for x in part.repeats)
    return replace(part, repeats=tuple(repeats))


def _fit_treatment(learner: DefaultLearner) -> TreatmentFit:
    data = learner.data
    assert isinstance(data, DiscreteData)
    everyone = np.ones(len(data), bool)
    arms = np.ones(data.arm_count, bool)
    if data.logging_prob is not None and data.propensity is None:
        # The other arms' chances only predict a row's value, so a rough fit of them will do.
        target = Target(values=data.logging_prob, known=everyone, arms=arms)
        fits = replace(learner, boost=False).predict(target).means
        given = [Propensities(taken=data.logging_prob, by_arm=np.clip(x, 0, 1)) for x in fits]
        return TreatmentFit(repeats=given, source="given")
    if data.logging_prob is None and data.arm_count == 1:
        certain = Propensities(taken=np.ones(len(data)), by_arm=np.ones((len(data), 1)))
        return TreatmentFit(repeats=[certain] * len(learner.splits.repeats), source="")
    users = users_learner("propensity", data.propensity_model, learner)
    return fit_treatment(learner, users, arms, flexible=True)


def _fit_follow_up(
    learner: DefaultLearner,
    seen: np.ndarray,
    leaves: np.ndarray,
    continues: np.ndarray,
    interim: np.ndarray,
) -> tuple[list[FollowUp], tuple[Learner, ...]]:
    """An episode that ends is known to have ended, so only the others can be lost after it."""
    data = learner.data
    may_leave = continues | leaves
    signal = np.zeros(len(data))
    after = learner
    # An outcome with gaps may be missing just because the unit left, and would then foretell that.
    if leaves.any() and learner.has_columns and (spread := interim[may_leave].std()) > 0:
        signal[may_leave] = (interim[may_leave] - interim[may_leave].mean()) / spread
        after = DefaultLearner.on(data, np.column_stack([data.covariates, signal]), learner.splits)
    of_seen, seen_learners = _chances(learner, seen, np.ones(len(data), bool))
    of_staying, stay_learners = _chances(after, ~leaves, may_leave)
    follow_ups = [
        FollowUp(
            seen=_inverse(seen, first),
            stays=_inverse(~leaves, second),
            may_leave=may_leave,
            chance=first * second,
            signal=signal,
        )
        for first, second in zip(of_seen, of_staying, strict=True)
    ]
    return follow_ups, stay_learners or seen_learners


def _chances(
    learner: DefaultLearner, kept: np.ndarray, at_risk: np.ndarray
) -> tuple[list[np.ndarray], tuple[Learner, ...]]:
    """Each repeat's chance of being `kept`, which is 1 on the rows that are not at risk."""
    data = learner.data
    repeats = len(learner.splits.repeats)
    if kept.all():
        return [np.ones(len(data))] * repeats, ()
    if not learner.has_columns or not kept[at_risk].any():
        mass = data.weight * at_risk
        totals = np.bincount(data.arm, mass)
        shares = np.bincount(data.arm, mass * kept) / np.where(totals > 0, totals, 1)
        return [np.where(at_risk, shares[data.arm], 1)] * repeats, ()
    arms = np.ones(data.arm_count, bool)
    target = Target(values=kept, known=at_risk, binary=True, arms=arms)
    fit = replace(learner, boost=False).predict(target)
    return [np.where(at_risk, data.at_action(x), 1) for x in fit.means], fit.learners


def _inverse(kept: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.divide(1, chance, out=np.zeros(len(chance)), where=kept)
