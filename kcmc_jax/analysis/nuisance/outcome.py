"""Out-of-fold predictions of the outcome under each arm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance import user_models
from kcmc_jax.analysis.nuisance.learner.ridge import Ridge
from kcmc_jax.analysis.nuisance.learner.stack import Learner
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.tables.table import describe_source

# A step rises over this much of a probability, so that bounds stay continuous in the level.
_RAMP = 0.02
# Outside these shares of the variance left unexplained, the fit's own error cannot dominate it.
_EXACT, _MOSTLY_NOISE = 1e-6, 0.5


@dataclass(frozen=True)
class Predictions:
    """Each row's predicted outcome under each arm, in standard units."""

    mean: np.ndarray  # (n, K)
    spread: np.ndarray | None  # (n, K), the predicted absolute residual
    rate: np.ndarray | None  # (n, K), for an outcome with two values, the chance of the higher

    @property
    def width(self) -> int:
        """The number of `features`."""
        return 3 if self.spread is None else 2

    def features(self, rows: np.ndarray, arm: Any, quantile: float) -> np.ndarray:
        """Columns in which the outcome's `quantile` and its mirror image are nearly linear."""
        if self.spread is not None:
            return np.column_stack([self.mean[rows, arm], self.spread[rows, arm]])
        rate = np.asarray(self.rate)[rows, arm]
        # A quantile of an outcome with two values is a step in its rate.
        steps = [np.clip((rate - at) / _RAMP, -0.5, 0.5) for at in (quantile, 1 - quantile)]
        return np.column_stack([self.mean[rows, arm], *steps])


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Each repeat's (n, K) means of a target, and how they were fitted."""

    means: list[np.ndarray]
    learners: tuple[Learner, ...] = ()
    model: Ridge | None = None  # the default learner's terms
    parameters: float = 0.0  # their effective number
    importance: np.ndarray | None = None  # of each of its inputs
    learning_curve: float = 1.0  # the held-out loss from half the rows, over the usual one


@dataclass(frozen=True, kw_only=True)
class OutcomeFit:
    """The predictions of each repeat, and the regression behind their means."""

    predictions: list[Predictions]
    regression: Regression


def fit_outcome(
    regressions: Regressions, used: np.ndarray, model: Any, thorough: bool = True
) -> OutcomeFit:
    """Fit the user's `model` in each arm that is `used`, or the default to all arms at once.

    Unless it is `thorough`, it tries no trees and leaves the spread at 0.
    """
    data, binary = regressions.data, regressions.data.has_binary_outcome
    center, scale = data.outcome_unit
    # The default learner sees the same numbers whatever the outcome's origin and unit.
    origin, unit = (data.outcome.min(), np.ptp(data.outcome)) if binary else (center, scale)
    y = (data.outcome - origin) / unit
    if model is None:
        fit = _regress(regressions, y, binary, thorough)
    else:
        means = [(x - origin) / unit for x in _predict_with(model, regressions, used)]
        loss = float(np.mean([_held_out_loss(data, y, x, used, binary) for x in means]))
        fit = Regression(means=means, learners=(Learner(str(describe_source(model)), loss, 1.0),))
    if binary:
        rates = [np.clip(mean, 0, 1) for mean in fit.means]
        found = [Predictions((origin + unit * x - center) / scale, None, x) for x in rates]
        return OutcomeFit(predictions=found, regression=fit)
    spreads = _spreads(regressions, y, fit) if thorough else [0 * mean for mean in fit.means]
    found = [Predictions(*pair, None) for pair in zip(fit.means, spreads, strict=True)]
    learners = tuple(replace(x, loss=x.loss * float(scale) * float(scale)) for x in fit.learners)
    return OutcomeFit(predictions=found, regression=replace(fit, learners=learners))


def _spreads(regressions: Regressions, y: np.ndarray, fit: Regression) -> list[np.ndarray]:
    data = regressions.data
    residual = np.abs(y - np.mean(fit.means, axis=0)[np.arange(len(y)), data.arm])
    typical = data.mean(residual * data.observed) or 1.0
    return [typical * x for x in _regress(regressions, residual / typical, False, False).means]


def _regress(
    regressions: Regressions, target: np.ndarray, binary: bool, thorough: bool
) -> Regression:
    data, splits = regressions.data, regressions.splits
    if regressions.x.shape[1] == 0 or np.ptp(target[data.observed]) == 0:
        arms = [data.seen_in(arm) for arm in range(data.arm_count)]
        by_arm = ([folds.means(target, data.weight, x) for x in arms] for folds in splits)
        return Regression(means=list(map(np.column_stack, by_arm)))
    task = regressions.task(target, binary=binary, by_arm=True)
    task = replace(task, weight=data.weight * data.observed)
    fit = regressions.fit(task, boost=thorough)
    means = [regressions.by_arm(task, expit(x) if binary else x) for x in fit.predictors]
    loss, slope = float(np.mean([task.loss(task.at_arm(x)) for x in fit.predictors])), 1.0
    if thorough and not binary and _EXACT < loss < _MOSTLY_NOISE:
        halves = replace(splits[0], of_row=splits[0].of_row % 2)
        slope = task.loss(task.at_arm(fit.refit(halves))) / loss
    return Regression(
        means=means,
        learners=fit.learners,
        model=fit.model,
        parameters=fit.parameters,
        importance=fit.importance,
        learning_curve=slope,
    )


def _predict_with(model: Any, regressions: Regressions, used: np.ndarray) -> list[np.ndarray]:
    data, means = regressions.data, []
    for folds in regressions.splits:
        means.append(np.full((len(data), len(used)), data.outcome_unit[0]))
        for arm in np.flatnonzero(used):
            means[-1][:, arm] = user_models.predict_arm(model, data, int(arm), folds)
        regressions.tick()
    return means


def _held_out_loss(
    data: Data, y: np.ndarray, means: np.ndarray, used: np.ndarray, binary: bool
) -> float:
    errors = np.abs(y - means[np.arange(len(y)), data.arm])
    losses = -np.log(np.clip(1 - errors, 1e-12, 1)) if binary else errors**2
    return float(np.average(losses, weights=data.weight * data.observed * used[data.arm]))
