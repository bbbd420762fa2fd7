"""The default regressions, each tuned by its out-of-fold loss.

They tune on the analysis's own folds, which keep clusters whole. The inner splits of
scikit-learn's self-tuning estimators would not, and would overfit repeated rows.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from kcmc_jax.analysis.nuisance.crossfit import Task, weighting

# Penalties per row on standardised columns, from nearly no fit to nearly no penalty.
_PENALTIES = 10.0 ** np.arange(1, -7.1, -0.5)
_TREES = (4, 20, 50, 120)
_BINS = 128
_KNOTS, _LANDMARKS = 10, 100
# With more rows the expansions would fill the memory, and trees do as well.
_MOST_EXPANDED_ROWS, _MOST_EXPANDED_COLUMNS = 50_000, 300
# With less, an expansion interpolates rows that are repeated, and is wild between them.
_LEAST_PENALTY = 0.3
# Fewer rows than this support nothing beyond a linear model.
_FEWEST_FLEXIBLE_ROWS = 100
# A path ends at the first step that lowers the loss by less than this share.
_LEAST_GAIN = 1e-5
# Flexible fits cost more, and a gain below this would narrow the bounds by half as much.
_LEAST_FLEXIBLE_GAIN = 3e-3


def tuned_logistic(task: Task) -> tuple[np.ndarray, float]:
    """Out-of-fold class probabilities (n, K) under the penalty of least log loss, and its C."""
    rows, classes = np.arange(len(task.x)), task.target

    def log_loss(chances: np.ndarray) -> float:
        return -task.mean(np.log(np.maximum(chances[rows, classes], np.finfo(float).tiny)))

    strengths = 1 / (_PENALTIES * task.weight[task.known].sum())
    steps = (_penalty(strength) for strength in strengths)
    path = task.path(
        logistic(strengths[0], warm_start=True), lambda fit, x: fit.predict_proba(x), steps
    )
    chances, step = _best(path, log_loss, _LEAST_GAIN)
    return chances, strengths[step]


def logistic(strength: float, **parameters: Any) -> Any:
    """A ridge logistic regression whose penalty is 1/`strength`."""
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(**{"tol": 1e-6, "max_iter": 500, **_penalty(strength), **parameters})


def _penalty(strength: float) -> dict[str, float]:
    """The penalty as this scikit-learn takes it: from 1.10 on, `alpha` replaces `C`."""
    from sklearn.linear_model import LogisticRegression

    takes_alpha = "alpha" in inspect.signature(LogisticRegression).parameters
    return {"alpha": 1 / strength} if takes_alpha else {"C": strength}


def fit_quietly(estimator: Any, x: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Any:
    """Fit one of our own models in sample."""
    with _no_convergence_warning():
        return estimator.fit(x, target, **weighting(estimator, weight))


@dataclass(frozen=True)
class Regressor:
    """A linear model, blended with smooth expansions and boosted trees where those do better."""

    expansions: list[np.ndarray]  # splines, products and Nyström features, as far as they fit
    bins: np.ndarray  # (n, d) each column's rank, coarsely, which spares every tree fit the sorting

    @classmethod
    def prepare(cls, x: np.ndarray, seed: int) -> "Regressor":
        bins = np.empty(x.shape, np.uint8)
        for j, column in enumerate(x.T):
            edges = np.quantile(column, np.arange(1, _BINS) / _BINS, method="lower")
            bins[:, j] = np.searchsorted(np.union1d(edges, column.min()), column)
        expand = x.shape[1] and _FEWEST_FLEXIBLE_ROWS <= len(x) <= _MOST_EXPANDED_ROWS
        return cls(list(_expansions(x, bins.max(axis=0) > 1, seed)) if expand else [], bins)

    def predict(self, task: Task, binary: bool = False) -> np.ndarray:
        """Out-of-fold predictions on every row."""
        if not is_learnable(task):
            return fold_means(task)
        if binary:
            linear = tuned_logistic(replace(task, target=task.target.astype(int)))[0][:, 1]
        else:
            linear = _add_ridge(task, np.full(len(task.x), task.mean(task.target)))
        if task.known.sum() < _FEWEST_FLEXIBLE_ROWS:
            return linear
        on_bins, loss = replace(task, x=self.bins), _squared_error(task)
        smooth = self._smoothed(task, linear)
        probe = linear + next(_boosting_path(replace(on_bins, target=task.target - linear)))
        if min(loss(smooth), loss(probe)) > (1 - _LEAST_FLEXIBLE_GAIN) * loss(linear):
            return linear
        # Trees fit a step far better from scratch than after a line has been drawn through it.
        trees = _best(_boosting_path(on_bins), loss, _LEAST_FLEXIBLE_GAIN)[0]
        return _blend(task, [linear, smooth, probe, self._smoothed(task, trees)])

    def _smoothed(self, task: Task, fit: np.ndarray) -> np.ndarray:
        for x in self.expansions:
            fit = _add_ridge(replace(task, x=x), fit, _LEAST_PENALTY)
        return fit


def _expansions(x: np.ndarray, graded: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    from sklearn.kernel_approximation import Nystroem
    from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

    # The columns are standardised; an outlier must not be squared, nor stretch the knots.
    x, d = np.clip(x, -4, 4), x.shape[1]
    if d * (d + 3) // 2 <= _MOST_EXPANDED_COLUMNS:
        yield PolynomialFeatures(2, include_bias=False).fit_transform(x)
    if 0 < graded.sum() * (_KNOTS + 2) <= _MOST_EXPANDED_COLUMNS:
        yield SplineTransformer(_KNOTS).fit_transform(x[:, graded])
    landmarks = min(_LANDMARKS, len(x) // 4)
    yield Nystroem(gamma=0.5 / d, n_components=landmarks, random_state=seed).fit_transform(x)


def is_learnable(task: Task) -> bool:
    """Whether there are covariates, and the target varies outside every fold."""
    varies = (len(rows) and np.ptp(task.target[rows]) > 0 for rows, _ in task.splits())
    return task.x.shape[1] > 0 and all(varies)


def ridge(task: Task, penalties: np.ndarray) -> np.ndarray:
    """Out-of-fold predictions (penalties, n), from one eigendecomposition a fold.

    The intercept is penalised by one row's weight, so that it is 0 where no row is known.
    """
    predictions = np.empty((len(penalties), len(task.x)))
    for train, test in task.splits():
        x, y, weight = task.x[train], task.target[train], task.weight[train]
        mass = weight.sum() + 1
        x_mean, y_mean = weight @ x / mass, weight @ y / mass
        weighted = x.T * weight
        values, vectors = np.linalg.eigh(weighted @ x - mass * np.outer(x_mean, x_mean))
        moments = (weighted @ y - mass * x_mean * y_mean) @ vectors
        slopes = moments / (np.maximum(values, 0) + penalties[:, None]) @ vectors.T
        predictions[:, test] = y_mean + slopes @ (task.x[test] - x_mean).T
    return predictions


def fold_means(task: Task) -> np.ndarray:
    """The mean target outside each row's fold, or over all rows where none is known there."""
    means = np.full(len(task.x), np.average(task.target, weights=task.weight))
    for train, test in task.splits():
        if len(train):
            means[test] = np.average(task.target[train], weights=task.weight[train])
    return means


def _add_ridge(task: Task, fit: np.ndarray, least_penalty: float = 0.0) -> np.ndarray:
    """`fit` plus the best ridge regression of what it leaves."""
    rest = replace(task, target=task.target - fit)
    path = ridge(rest, np.maximum(_PENALTIES * task.weight[task.known].sum(), least_penalty))
    return fit + min(path, key=_squared_error(rest))


def _blend(task: Task, candidates: list[np.ndarray]) -> np.ndarray:
    center, root = task.mean(task.target), np.sqrt(task.weight[task.known])
    x, y = np.column_stack(candidates) - center, task.target - center
    return center + x @ nnls(root[:, None] * x[task.known], root * y[task.known])[0]


def _boosting_path(task: Task) -> Iterator[np.ndarray]:
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(
        learning_rate=0.25, max_leaf_nodes=5, early_stopping=False, warm_start=True
    )
    return task.path(trees, lambda fit, x: fit.predict(x), ({"max_iter": m} for m in _TREES))


def _best(
    path: Iterator[np.ndarray], loss: Callable[[np.ndarray], float], least_gain: float
) -> tuple[np.ndarray, int]:
    """The last predictions that lowered the loss by the share `least_gain`, and their step."""
    with _no_convergence_warning():
        best, step = next(path), 0
        for predictions in path:
            if loss(predictions) > (1 - least_gain) * loss(best):
                break
            best, step = predictions, step + 1
    return best, step


def _squared_error(task: Task) -> Callable[[np.ndarray], float]:
    return lambda predictions: task.mean((predictions - task.target) ** 2)


def _no_convergence_warning() -> warnings.catch_warnings:
    """A logistic fit fails to converge where arms separate, which the overlap warning reports."""
    from sklearn.exceptions import ConvergenceWarning

    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
