"""The treatment fit: each arm's propensity or a dose's density. It knows no outcome."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kcmc_jax.analysis.nuisance.cell_shares import with_arm_shares
from kcmc_jax.analysis.nuisance.density import (
    Density,
    check_dose_varies,
    fit_density,
    fit_normal_density,
    linear_mean,
)
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.learners import CrossFit, DefaultLearner, Learner, Terms, UserLearner, describe_fit
from kcmc_jax.learners.logistic import linear_logit


@dataclass(frozen=True, kw_only=True)
class Propensities:
    """How likely the logs were to take each action, on one split of the rows."""

    taken: np.ndarray  # (n,) the probability or density of the action taken
    by_arm: np.ndarray | None  # (n, K), where every arm's probability is known

    def of_every_arm(self, data: Data) -> np.ndarray | None:
        """`by_arm`, which for two arms follows from the probability of the one that was taken."""
        if self.by_arm is not None or not data.has_propensity:
            return self.by_arm
        taken = self.taken[:, None]
        return np.where(data.arm[:, None] == np.arange(2), taken, 1 - taken)


@dataclass(frozen=True, kw_only=True, eq=False)
class TreatmentFit:
    """The propensities of each repeat, and where they come from."""

    repeats: list[Propensities]
    source: str
    learners: tuple[Learner, ...] = ()
    is_default: bool = False  # whether the default learner fitted it all
    terms: tuple[Terms, ...] = ()  # that learner's, for each arm
    parameters: float = 0.0  # their effective number, for one arm
    importance: np.ndarray | None = None  # of each of its inputs
    density: Density | None = None  # the first repeat's, if that of a dose was fitted flexibly

    @cached_property
    def mean(self) -> Propensities:
        return mean_over_repeats(self.repeats)


def fit_treatment(
    default: DefaultLearner, users: UserLearner | None, needed: np.ndarray, flexible: bool
) -> TreatmentFit:
    """Take what the user gave, or fit their model, or the default: if not `flexible`, a line.

    Only a user's model can depend on which arms are `needed`.
    """
    data = default.data
    repeats = len(default.splits.repeats)
    if data.logging_prob is not None:
        by_arm = data.propensity if isinstance(data, DiscreteData) else None
        given = Propensities(taken=data.logging_prob, by_arm=by_arm)
        return TreatmentFit(repeats=[given] * repeats, source="given")
    if not isinstance(data, DiscreteData):
        return _fit_doses(default, users, flexible)
    if not default.has_columns:
        return _of_arms(data, CrossFit(means=[linear_logit(data)] * repeats), "the arms' shares")
    if users is not None:
        return _of_arms(data, users.predict_proba(needed), describe_fit(users.model))
    if not flexible:
        line = CrossFit(means=[linear_logit(data)] * repeats)
        return _of_arms(data, line, "logistic, in sample, unpenalised")
    fit = with_arm_shares(data, default.predict_proba(needed))
    source = "a stack of learners, out of fold, then balanced"
    return replace(_of_arms(data, fit, source), is_default=True)


def mean_over_repeats(repeats: list[Propensities]) -> Propensities:
    first = repeats[0]
    if all(each is first or each.by_arm is first.by_arm is not None for each in repeats):
        return first
    by_arm = [each.by_arm for each in repeats if each.by_arm is not None]
    taken = np.mean([each.taken for each in repeats], axis=0)
    return Propensities(taken=taken, by_arm=np.mean(by_arm, axis=0) if by_arm else None)


def _of_arms(data: Data, fit: CrossFit, source: str) -> TreatmentFit:
    return TreatmentFit(
        repeats=[Propensities(taken=data.at_action(x), by_arm=x) for x in fit.means],
        source=source,
        learners=fit.learners,
        terms=fit.terms,
        parameters=fit.parameters,
        importance=fit.importance,
    )


def _fit_doses(default: DefaultLearner, users: UserLearner | None, flexible: bool) -> TreatmentFit:
    data = default.data
    if not flexible:
        taken, source = fit_normal_density(data, users)
        return TreatmentFit(repeats=[Propensities(taken=taken, by_arm=None)], source=source)
    if data.covariates.shape[1] < len(data) / 2:
        check_dose_varies(data, linear_mean(data))
    fit = fit_density(default, users)
    source = "a flexible density, out of fold"
    if users is not None:
        mean = describe_fit(users.model)
        source = f"a density of flexible spread and shape, with its mean from {mean}"
    return TreatmentFit(
        repeats=[Propensities(taken=x, by_arm=None) for x in fit.taken],
        source=source,
        learners=fit.learners,
        density=fit.densities[0],
        parameters=fit.parameters,
        is_default=users is None,
    )
