"""A user's model as an analysis uses it: out of fold, unless it is already fitted."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from kcmc_jax.intake import ContinuousData, Data, DiscreteData
from kcmc_jax.learners.base import CrossFit, HazardFit, Learner, Target, Tick, ignore_progress
from kcmc_jax.learners.folds import Folds, Splits, check_arms_spread
from kcmc_jax.learners.hazards import Hazard, RiskSets, Spells
from kcmc_jax.learners.users.fitting import NoProbabilitiesError, UserModel
from kcmc_jax.learners.users.inputs import dose_of, inputs_for, reads_treatment
from kcmc_jax.learners.users.inspection import is_frozen
from kcmc_jax.learners.users.out_of_fold import (
    Predictor,
    classification,
    frozen_chances,
    frozen_class_means,
    regression,
)
from kcmc_jax.learners.users.survival import SurvivalModel
from kcmc_jax.support.estimators import is_classifier
from kcmc_jax.support.memo import Memo
from kcmc_jax.tables.sources import describe_source

# An arm outside the question is too rare to learn with fewer rows, and a smaller share, than these.
_FEWEST_ARM_ROWS = 10
_LEAST_ARM_SHARE = 0.01
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class _ArmFit:
    """The (n, 1) predictions under one arm on one split, and for a dose the way to others."""

    means: np.ndarray
    predictor: Predictor | None = None


@dataclass(frozen=True)
class UserLearner:
    """A scikit-learn model, and the argument that it was passed as. It is a `CrossFitter`.

    It fits an arm when that is first needed, and never twice.
    """

    argument: str
    model: Any
    data: Data
    splits: Splits
    tick: Tick = ignore_progress
    _chances: Memo[np.ndarray] = field(default_factory=Memo)
    _arms: Memo[_ArmFit] = field(default_factory=Memo)
    _hazards: Memo[list[Hazard]] = field(default_factory=Memo)

    def predict(self, target: Target) -> CrossFit:
        if target.arms is None:
            return CrossFit(means=[self._pooled(target, folds) for folds in self.splits.repeats])
        data = self.data
        # An arm that is not needed is not fitted, and gets the overall mean.
        overall = np.average(target.values, weights=data.weight * target.known)
        means = []
        for folds in self.splits.repeats:
            by_arm = np.full((len(data), data.arm_count), overall)
            for arm in np.flatnonzero(target.arms).tolist():
                by_arm[:, [arm]] = self._in_arm(target, arm, folds).means
            means.append(_in_standard_units(target, by_arm))
            self.tick(1 / len(self.splits.repeats))
        learners = []
        if target.arms.any():
            loss = np.mean([_held_out_loss(data, target, x) for x in means])
            learners.append(self._learner(float(loss)))
        at_doses = partial(self._at_doses, target) if isinstance(data, ContinuousData) else None
        return CrossFit(means=means, at_doses=at_doses, learners=tuple(learners))

    def predict_proba(self, needed: np.ndarray) -> CrossFit:
        data = self.data
        if not is_classifier(self.model):
            raise NoProbabilitiesError.of(self.argument, self.model)
        means = []
        for folds in self.splits.repeats:
            chances = self._arm_chances(needed, folds).copy()
            # No weight divides by the chance of an arm that is not needed, so 0 is no fault there.
            idle = np.flatnonzero(~needed[data.action] & (data.at_action(chances) == 0))
            chances[idle, data.action[idle]] = _NEGLIGIBLE
            means.append(chances)
        taken = np.maximum([data.at_action(x) for x in means], np.finfo(float).tiny)
        loss = data.mean(-np.log(taken).mean(axis=0))
        return CrossFit(means=means, learners=(self._learner(loss),))

    def predict_hazard(self, spells: Spells) -> HazardFit:
        """The model sees all of the follow-up, so one fit serves every horizon."""
        data = self.data
        repeats = self.splits.repeats
        if not data.predictors.shape[1]:
            return HazardFit(hazards=[RiskSets(data, spells).marginal()] * len(repeats))
        model = SurvivalModel(self.argument, self.model, data, replace(spells, horizon=np.inf))
        key = spells.time, spells.ended
        hazards = self._hazards.get(key, lambda: [model.hazard(folds) for folds in repeats])
        self.tick(1)
        return HazardFit(hazards=hazards, learners=(self._learner(np.nan),))

    def _learner(self, loss: float) -> Learner:
        return Learner(str(describe_source(self.model)), loss, 1.0)

    def _given(self, treatment: np.ndarray | None = None) -> UserModel:
        return UserModel(self.argument, self.model, inputs_for(self.model, self.data, treatment))

    def _arm_chances(self, needed: np.ndarray, folds: Folds) -> np.ndarray:
        data = self.data
        assert isinstance(data, DiscreteData)
        if is_frozen(self.model):
            return self._chances.get(None, lambda: frozen_chances(self._given(), data))
        check_arms_spread(data, folds, needed)
        learned = needed | _is_learnable(data, folds)
        return self._chances.get((folds.of_row, learned), lambda: self._classify(learned, folds))

    def _classify(self, learned: np.ndarray, folds: Folds) -> np.ndarray:
        """An arm that is not `learned` gets its share of the rows."""
        data = self.data
        chances = np.tile(np.bincount(data.action, data.weight) / len(data), (len(data), 1))
        if learned.sum() > 1:
            user = self._given()
            labels = np.array(data.labels)
            known = learned[data.action]
            predictor = classification(user, data, labels, data.action, known, folds, keep=False)
            given = predictor([user.inputs])[:, 0]
            chances[:, learned] = given[:, learned] * (1 - chances[0, ~learned].sum())
        return chances

    def _pooled(self, target: Target, folds: Folds) -> np.ndarray:
        """The regression on the covariates alone, which is that of a dose."""
        if is_classifier(self.model):
            raise ValueError(
                f"For a continuous action, {self.argument} must be a regressor, not {self.model!r}."
            )
        user = self._given()
        predictor = regression(user, self.data, target.values, target.known, folds, keep=False)
        return _in_standard_units(target, predictor([user.inputs]))

    def _in_arm(self, target: Target, arm: int, folds: Folds) -> _ArmFit:
        key = arm, folds.of_row, target.values, target.known
        return self._arms.get(key, lambda: self._fit_arm(target, arm, folds))

    def _fit_arm(self, target: Target, arm: int, folds: Folds) -> _ArmFit:
        data = self.data
        values = target.values
        known = target.known & (data.arm == arm)
        varies = (len(rows) and np.ptp(values[rows]) > 0 for rows, _ in folds.splits(known))
        if not is_frozen(self.model) and not (data.predictors.shape[1] and all(varies)):
            return _ArmFit(folds.means(values, data.weight, known)[:, None])
        treatment = dose_of(data)
        if data.labels and reads_treatment(self.model, data):
            treatment = np.full(len(data), data.labels[arm])
        user = self._given(treatment)
        keep = isinstance(data, ContinuousData)
        if not is_classifier(self.model):
            predictor = regression(user, data, values, known, folds, keep)
        elif is_frozen(self.model):
            predictor = frozen_class_means(user, data)
        else:
            labels, classes = np.unique(values, return_inverse=True)
            chances = classification(user, data, labels, classes, known, folds, keep)
            predictor = partial(_class_means, chances, labels)
        return _ArmFit(predictor([user.inputs]), predictor if keep else None)

    def _at_doses(self, target: Target, rows: np.ndarray, doses: np.ndarray) -> list[np.ndarray]:
        every = np.tile(self.data.action[:, None], doses.shape[1])
        every[rows] = doses
        asked = [inputs_for(self.model, self.data, column) for column in every.T]
        found = []
        for folds in self.splits.repeats:
            fit = self._in_arm(target, 0, folds)
            means = fit.means + 0 * every if fit.predictor is None else fit.predictor(asked)
            found.append(_in_standard_units(target, means[rows]))
        return found


def _in_standard_units(target: Target, predictions: np.ndarray) -> np.ndarray:
    return -target.origin / target.unit + 1 / target.unit * predictions


def _class_means(chances: Predictor, labels: np.ndarray, asked: list[Any]) -> np.ndarray:
    return chances(asked) @ labels


def _is_learnable(data: Data, folds: Folds) -> np.ndarray:
    """For each arm, whether it has enough rows, in more than one fold."""
    spread = [np.ptp(folds.of_row[data.action == arm]) > 0 for arm in range(data.arm_count)]
    fewest = min(_FEWEST_ARM_ROWS, _LEAST_ARM_SHARE * len(data))
    return np.array(spread) & (np.bincount(data.action) >= fewest)


def _held_out_loss(data: Data, target: Target, means: np.ndarray) -> float:
    assert target.arms is not None
    errors = np.abs(target.standardize(target.values) - data.at_action(means))
    losses = -np.log(np.clip(1 - errors, 1e-12, 1)) if target.binary else errors**2
    return float(np.average(losses, weights=data.weight * target.known * target.arms[data.arm]))
