"""Out-of-fold predictions of the outcome under each arm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import ContinuousData, Data
from kcmc_jax.analysis.nuisance.crossfit import Task
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.learners import Regressor, fold_means, is_learnable

# More rows of one arm than this would cost the default model time and gain the bounds nothing.
_MOST_ROWS = 100_000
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


def predict_outcome(
    data: Data, used: np.ndarray, folds: Folds, model: Any, tick: Callable[[], Any]
) -> Predictions:
    """Fit one model for each arm that is `used`: the user's `model`, or the default."""
    center, scale = data.outcome_unit
    y, low, span = data.outcome, data.outcome.min(), np.ptp(data.outcome)
    binary = data.has_binary_outcome
    # The default learners see the same numbers whatever the outcome's origin and unit.
    origin, unit = (low, span) if binary else (center, scale)
    x = data.predictors
    if isinstance(data, ContinuousData) and model is None:
        x = np.column_stack([x, x[:, :1] * x])  # the effect of a dose depends on who gets it
    regressor = Regressor.prepare(data.predictors, folds.seed)
    mean, spread = np.zeros((2, len(data), len(used)))
    for arm in np.flatnonzero(used):
        task = Task(
            x=x, target=(y - origin) / unit, weight=data.weight, known=data.arm == arm, folds=folds
        )
        sample = _subsampled(task)
        if model is None:
            mean[:, arm] = regressor.predict(sample, binary)
        else:
            mean[:, arm] = (_predict_with(model, replace(task, target=y), data) - origin) / unit
        if not binary:
            spread[:, arm] = regressor.predict(
                replace(sample, target=np.abs(task.target - mean[:, arm]))
            )
        tick()
    if not binary:
        return Predictions(mean, spread, None)
    rate = np.clip(mean, 0, 1)
    return Predictions((low + span * rate - center) / scale, None, rate)


def _subsampled(task: Task) -> Task:
    draw = np.random.default_rng([task.folds.seed, 1]).random(len(task.known))
    return replace(task, known=task.known & (draw * task.known.sum() < _MOST_ROWS))


def _predict_with(model: Any, task: Task, data: Data) -> np.ndarray:
    if not is_learnable(task):
        return fold_means(task)
    if hasattr(model, "predict_proba"):
        values, classes = np.unique(task.target, return_inverse=True)
        task = replace(task, target=classes)
        path = task.path(model, lambda fit, x: fit.predict_proba(x) @ values[fit.classes_])
    else:
        path = task.path(model, lambda fit, x: np.ravel(fit.predict(x)))
    predictions = next(path)
    data.table.refuse(~np.isfinite(predictions), "outcome_model must predict finite values")
    return predictions
