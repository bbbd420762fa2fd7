"""Out-of-fold predictions of the outcome under each arm."""

from collections.abc import Callable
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
        return np.column_stack(self._features((rows, arm), quantile))

    def at_arm(self, arm: np.ndarray, quantile: float) -> list[np.ndarray]:
        """The `features` of every row under its own arm, as columns."""
        return self._features((np.arange(len(arm)), arm), quantile)

    def take(self, rows: np.ndarray) -> "Predictions":
        parts: list[Any] = [None if x is None else x[rows] for x in vars(self).values()]
        return Predictions(*parts)

    def combine(self, columns: slice, quantile: float, slopes: np.ndarray) -> np.ndarray:
        """On some columns, an intercept plus the `features`, with each row's own `slopes`."""
        features = self._features((slice(None), columns), quantile)
        return slopes[:, :1] + sum(slopes[:, [k]] * x for k, x in enumerate(features, start=1))

    def beside(self, other: "Predictions") -> "Predictions":
        """These columns, and then the other's."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        parts: list[Any] = [None if a is None else np.hstack([a, b]) for a, b in pairs]
        return Predictions(*parts)

    def _features(self, cells: tuple[Any, Any], quantile: float) -> list[np.ndarray]:
        if self.spread is not None:
            return [self.mean[cells], self.spread[cells]]
        rate = np.asarray(self.rate)[cells]
        # A quantile of an outcome with two values is a step in its rate.
        steps = [np.clip((rate - at) / _RAMP, -0.5, 0.5) for at in (quantile, 1 - quantile)]
        return [self.mean[cells], *steps]


# From some rows, and doses (rows, Q) in place of their own, to each repeat's values there.
AtDoses = Callable[[np.ndarray, np.ndarray], list[Any]]


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Each repeat's (n, K) means of a target, and how they were fitted."""

    means: list[np.ndarray]
    at_doses: AtDoses
    learners: tuple[Learner, ...] = ()
    model: Ridge | None = None  # the default learner's terms
    parameters: float = 0.0  # their effective number
    importance: np.ndarray | None = None  # of each of its inputs
    learning_curve: float = 1.0  # the held-out loss from half the rows, over the usual one


@dataclass(frozen=True, kw_only=True)
class OutcomeFit:
    """The predictions of each repeat, and the regression behind their means."""

    predictions: list[Predictions]
    at_doses: AtDoses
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
        fit = _scaled(_fit_users(model, regressions, used), -origin / unit, 1 / unit)
        loss = float(np.mean([_held_out_loss(data, y, x, used, binary) for x in fit.means]))
        fit = replace(fit, learners=(Learner(str(describe_source(model)), loss, 1.0),))
    spread = _spread(regressions, y, fit) if thorough and not binary else None

    def assemble(means: list[np.ndarray], spreads: list[np.ndarray] | None) -> list[Predictions]:
        if binary:
            rates = [np.clip(mean, 0, 1) for mean in means]
            return [Predictions((origin + unit * x - center) / scale, None, x) for x in rates]
        pairs = zip(means, spreads or [0 * mean for mean in means], strict=True)
        return [Predictions(*pair, None) for pair in pairs]

    def at_doses(rows: np.ndarray, doses: np.ndarray) -> list[Predictions]:
        spreads = None if spread is None else spread.at_doses(rows, doses)
        return assemble(fit.at_doses(rows, doses), spreads)

    factor = 1.0 if binary else float(scale)
    learners = tuple(replace(x, loss=x.loss * factor * factor) for x in fit.learners)
    return OutcomeFit(
        predictions=assemble(fit.means, None if spread is None else spread.means),
        at_doses=at_doses,
        regression=replace(fit, learners=learners),
    )


def _scaled(fit: Regression, shift: float, factor: float) -> Regression:
    return Regression(
        means=[shift + factor * x for x in fit.means],
        at_doses=lambda *where: [shift + factor * x for x in fit.at_doses(*where)],
    )


def _spread(regressions: Regressions, y: np.ndarray, fit: Regression) -> Regression:
    data = regressions.data
    residual = np.abs(y - data.at_action(np.mean(fit.means, axis=0)))
    typical = data.mean(residual * data.usable) or 1.0
    return _scaled(_regress(regressions, residual / typical, False, False), 0.0, typical)


def _regress(
    regressions: Regressions, target: np.ndarray, binary: bool, thorough: bool
) -> Regression:
    data, splits = regressions.data, regressions.splits
    if regressions.x.shape[1] == 0 or np.ptp(target[data.usable]) == 0:
        arms = [data.seen_in(arm) for arm in range(data.arm_count)]
        flat = [np.column_stack([x.means(target, data.weight, a) for a in arms]) for x in splits]
        return Regression(means=flat, at_doses=lambda rows, t: [x[rows] + 0 * t for x in flat])
    task = regressions.task(target, binary=binary, by_arm=True)
    task = replace(task, weight=data.weight * data.usable)
    fit, link = regressions.fit(task, boost=thorough), expit if binary else np.asarray
    slope, predicts = 1.0, fit.predicts
    if thorough and not binary and _EXACT < fit.loss < _MOSTLY_NOISE:
        slope = fit.loss_on(replace(splits[0], of_row=splits[0].of_row % 2)) / fit.loss
    return Regression(
        means=[regressions.by_arm(task, link(x)) for x in fit.predictors],
        at_doses=lambda *where: list(link(regressions.at_doses(task, predicts, *where))),
        learners=fit.learners,
        model=fit.model,
        parameters=fit.parameters,
        importance=fit.importance,
        learning_curve=slope,
    )


def _fit_users(model: Any, regressions: Regressions, used: np.ndarray) -> Regression:
    """The user's model, in the outcome's own unit. For other doses it is fitted again."""
    data, means = regressions.data, []
    for folds in regressions.splits:
        means.append(np.full((len(data), len(used)), data.outcome_unit[0]))
        for arm in np.flatnonzero(used):
            means[-1][:, [arm]] = user_models.predict_arm(model, data, int(arm), folds)
        regressions.tick(1 / len(regressions.splits))

    def at_doses(rows: np.ndarray, doses: np.ndarray) -> list[np.ndarray]:
        every = np.tile(data.action[:, None], doses.shape[1])
        every[rows] = doses
        return [user_models.predict_arm(model, data, 0, x, every)[rows] for x in regressions.splits]

    return Regression(means=means, at_doses=at_doses)


def _held_out_loss(
    data: Data, y: np.ndarray, means: np.ndarray, used: np.ndarray, binary: bool
) -> float:
    errors = np.abs(y - data.at_action(means))
    losses = -np.log(np.clip(1 - errors, 1e-12, 1)) if binary else errors**2
    return float(np.average(losses, weights=data.weight * data.usable * used[data.arm]))
