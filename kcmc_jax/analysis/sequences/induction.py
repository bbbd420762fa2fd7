"""Backward induction with no hidden confounding: each period's value is the last one's outcome."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Logged, Policy
from kcmc_jax.analysis.outcomes import Measured, OutcomeFit, Predictions
from kcmc_jax.analysis.sequences.cells import find_cells
from kcmc_jax.analysis.sequences.period_fits import PeriodFit, users_learner
from kcmc_jax.analysis.sequences.periods import Period
from kcmc_jax.analysis.sequences.reading import measured
from kcmc_jax.analysis.sequences.steps import Step
from kcmc_jax.learners import CrossFit, Target
from kcmc_jax.models import Model
from kcmc_jax.support.estimators import is_classifier


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression:
    """The fit of a period's reward plus the value of the next, on the period's own arms."""

    outcome: Measured
    fit: OutcomeFit
    is_users: bool = False

    @classmethod
    def of(
        cls, period: PeriodFit, later: list[Step], needed: np.ndarray, model: Any
    ) -> "Regression":
        """`later` is the next period's step on each split, and empty at the last period."""
        outcome = _outcome(period, later)
        default = period.of_followed
        users = users_learner("outcome_model", model, default)
        if is_classifier(model) and not outcome.is_binary:
            users = None  # a predicted value is no class
        fit = outcome.fit(users or default, default, needed[period.arms], thorough=True)
        return cls(outcome=outcome, fit=fit, is_users=users is not None)

    @classmethod
    def constant(cls, period: PeriodFit, later: list[Step]) -> "Regression":
        """For a policy whose score is each unit's own total, whatever is predicted."""
        zeros = np.zeros((len(period.data), len(period.arms)))
        predictions = [Predictions(zeros, zeros, None)] * len(period.repeats)
        fit = OutcomeFit(predictions=predictions, at_doses=None, regression=CrossFit(means=[]))
        return cls(outcome=_outcome(period, later), fit=fit)

    def moments(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the mean absolute residual, in the outcome's unit."""
        outcome = self.outcome
        mean = outcome.center + outcome.scale * predictions.mean
        if (rate := predictions.rate) is not None:
            return mean, 2 * np.ptp(outcome.range) * rate * (1 - rate)
        assert predictions.spread is not None
        return mean, outcome.scale * np.maximum(predictions.spread, 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Decision:
    """A policy in one period, with its step on each split."""

    period: PeriodFit
    regression: Regression
    steps: list[Step]
    reach: np.ndarray  # the weight of a row in the earlier period's fit of a lasting worst case


def decide(
    period: PeriodFit,
    policy: Policy,
    choices: np.ndarray,
    regression: Regression,
    later: Decision | None,
    model: Model,
    is_lasting: bool,
) -> Decision:
    """Put a period's fits together, with those that only tell a worst case where to look."""
    is_logged = isinstance(policy, Logged)
    rooms = _fit_room(period, later, choices.max(axis=0) > 0, model, is_lasting)
    steps = []
    for repeat, own in enumerate(period.repeats):
        predictions = regression.fit.predictions[repeat]
        mean, spread = map(period.on_all_arms, regression.moments(predictions))
        next_value = np.empty(0) if later is None else later.steps[repeat].value
        steps.append(
            Step(
                period=_as_logged(own, choices) if is_logged else own,
                policy=choices,
                is_logged=is_logged,
                has_history=period.learner.has_columns,
                target=own.reward + own.ahead(next_value),
                mean=mean,
                # A lasting cause reweights all rewards to come, whose variances add.
                spread=np.hypot(spread, rooms[repeat]) if is_lasting else spread,
                room=rooms[repeat],
                predictions=predictions,
                arms=period.arms,
                cells=np.zeros(len(own), int),
            )
        )
    first = steps[0]
    reach = first.ratio * first.period.follow_up.weight
    if is_lasting and later is not None:
        reach = reach * first.period.ahead(later.reach, 1.0)
    cells = find_cells(period.learner, steps, reach)
    steps = [replace(step, cells=cells) for step in steps]
    return Decision(period=period, regression=regression, steps=steps, reach=reach)


def _outcome(period: PeriodFit, later: list[Step]) -> Measured:
    own = period.first
    values = own.reward
    if later:
        values = values + own.ahead(np.mean([step.value for step in later], axis=0))
    return measured("the rewards to come", values, period.is_known, period.of_followed.data)


def _as_logged(period: Period, choices: np.ndarray) -> Period:
    return replace(period, chances=choices, taken=np.ones(len(period)))


def _fit_room(
    period: PeriodFit, later: Decision | None, needed: np.ndarray, model: Model, is_lasting: bool
) -> list[np.ndarray]:
    """Each repeat's `Step.room`.

    For a lasting cause it is the spread of the later rewards. Otherwise it is the sum of the later
    periods' spreads as far as they are hidden, to which a bound's width is at first proportional.
    """
    if later is None:
        return [np.zeros(period.first.chances.shape)] * len(period.repeats)

    def room_of(step: Step) -> np.ndarray:
        if is_lasting:
            return step.over_policy(step.spread)
        return step.over_policy(
            step.hidden_share(model, step.period.chances) * step.spread + step.room
        )

    values = period.first.ahead(np.mean(list(map(room_of, later.steps)), axis=0))
    known = period.is_known
    origin = values[known].mean()
    unit = values[known].std() or 1.0
    target = Target(values=values, known=known, origin=origin, unit=unit, arms=needed[period.arms])
    fits = replace(period.of_followed, boost=False, flexible=False).predict(target).means
    return [period.on_all_arms(np.maximum(origin + unit * fit, 0)) for fit in fits]
