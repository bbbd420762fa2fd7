"""Out-of-fold predictions of the outcome under each arm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance import user_models
from kcmc_jax.analysis.nuisance.learner import Learner
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.analysis.nuisance.ridge import Ridge
from kcmc_jax.tables.table import describe_source

# A step rises over this much of a probability, so that bounds stay continuous in the level.
_RAMP = 0.02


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
class OutcomeFit:
    """The predictions of each repeat, and how the mean was fitted."""

    predictions: list[Predictions]
    learners: tuple[Learner, ...]
    model: Ridge | None  # the default learner's terms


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
    y, rows = (data.outcome - origin) / unit, np.arange(len(data))
    if model is None:
        means, learners, terms = _regress(regressions, y, binary, boost=thorough)
    else:
        means = [(x - origin) / unit for x in _predict_with(model, regressions, used)]
        loss = np.mean([_held_out_loss(data, y, x, used, binary) for x in means])
        learners, terms = (Learner(str(describe_source(model)), float(loss), 1.0),), None
    if binary:
        rates = [np.clip(mean, 0, 1) for mean in means]
        found = [Predictions((origin + unit * x - center) / scale, None, x) for x in rates]
        return OutcomeFit(predictions=found, learners=learners, model=terms)
    spreads = [np.zeros_like(mean) for mean in means]
    if thorough:
        residual = np.abs(y - np.mean(means, axis=0)[rows, data.arm])
        typical = data.mean(residual) or 1.0
        spreads = [
            typical * x for x in _regress(regressions, residual / typical, False, boost=False)[0]
        ]
    found = [Predictions(mean, size, None) for mean, size in zip(means, spreads, strict=True)]
    learners = tuple(replace(each, loss=each.loss * scale * scale) for each in learners)
    return OutcomeFit(predictions=found, learners=learners, model=terms)


def _regress(
    regressions: Regressions, target: np.ndarray, binary: bool, boost: bool
) -> tuple[list[np.ndarray], tuple[Learner, ...], Ridge | None]:
    """Each repeat's (n, K) means of the target, the learners tried, and the terms chosen."""
    data = regressions.data
    if regressions.x.shape[1] == 0 or np.ptp(target) == 0:
        arms = [data.arm == arm for arm in range(data.arm_count)]
        by_arm = (
            [folds.means(target, data.weight, x) for x in arms] for folds in regressions.splits
        )
        return list(map(np.column_stack, by_arm)), (), None
    task = regressions.task(target, binary=binary, by_arm=True)
    fit, position = regressions.fit(task, boost=boost), np.zeros(data.arm_count, int)
    position[data.arm] = task.arm
    means = [expit(x[:, position]) if binary else x[:, position] for x in fit.predictors]
    return means, fit.learners, fit.model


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
    return float(np.average(losses, weights=data.weight * used[data.arm]))
