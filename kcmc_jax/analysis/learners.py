"""The default regressions, each tuned by its out-of-fold loss.

They tune on the analysis's own folds, which keep clusters whole. The inner splits of
scikit-learn's self-tuning estimators would not, and would overfit repeated rows.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from kcmc_jax.analysis.crossfit import Task, weighting

# Penalties per row on standardised columns, from nearly no fit to nearly no penalty.
_PENALTIES = 10.0 ** np.arange(1, -7.1, -0.5)
_TREES = (8, 20, 40, 80, 160)
# Fewer rows than this cannot fill the leaves of a useful tree.
_FEWEST_BOOSTED_ROWS = 100
# A path ends at the first step that lowers the loss by less than this share.
_LEAST_GAIN = 1e-5


def tuned_logistic(task: Task) -> tuple[np.ndarray, float]:
    """Out-of-fold class probabilities (n, K) under the penalty of least log loss, and its C."""
    rows, classes = np.arange(len(task.x)), task.target

    def log_loss(chances: np.ndarray) -> float:
        return -task.mean(np.log(np.maximum(chances[rows, classes], np.finfo(float).tiny)))

    strengths = 1 / (_PENALTIES * task.weight[task.known].sum())
    steps = ({"C": strength} for strength in strengths)
    path = task.path(logistic(warm_start=True), lambda fit, x: fit.predict_proba(x), steps)
    chances, step = _best(path, log_loss)
    return chances, strengths[step]


def logistic(**parameters: Any) -> Any:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(**{"tol": 1e-6, "max_iter": 500, **parameters})


def fit_quietly(estimator: Any, x: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Any:
    """Fit one of our own models in sample."""
    with _no_convergence_warning():
        return estimator.fit(x, target, **weighting(estimator, weight))


def regress(task: Task, binary: bool = False) -> np.ndarray:
    """Out-of-fold predictions of a linear model, blended with boosted trees where they help."""
    splits = task.splits()
    if task.x.shape[1] == 0 or any(len(np.unique(task.target[rows])) < 2 for rows, _ in splits):
        return fold_means(task)
    if binary:
        linear = tuned_logistic(replace(task, target=task.target.astype(int)))[0][:, 1]
    else:
        linear = _tuned_ridge(task)
    if task.known.sum() < _FEWEST_BOOSTED_ROWS:
        return linear
    correction = _boosted(replace(task, target=task.target - linear), start=np.zeros(len(linear)))
    if not correction.any():
        return linear
    # Trees alone fit a step better than trees that must first undo a line through it.
    candidates = np.column_stack([linear, linear + correction, _boosted(task, fold_means(task))])
    center, root = task.mean(task.target), np.sqrt(task.weight[task.known])
    blend, _ = nnls(
        root[:, None] * (candidates[task.known] - center), root * (task.target[task.known] - center)
    )
    return center + (candidates - center) @ blend


def fold_means(task: Task) -> np.ndarray:
    """The mean target outside each row's fold, or over all rows where none is known there."""
    means = np.full(len(task.x), np.average(task.target, weights=task.weight))
    for train, test in task.splits():
        if len(train):
            means[test] = np.average(task.target[train], weights=task.weight[train])
    return means


def _tuned_ridge(task: Task) -> np.ndarray:
    from sklearn.linear_model import Ridge

    # Ridge takes one penalty for each target, so one fit a fold covers the whole path.
    penalties = _PENALTIES * task.weight[task.known].sum()
    copies = np.broadcast_to(task.target[:, None], (len(task.x), len(penalties)))
    ridge = Ridge(alpha=penalties, solver="svd")
    predictions = next(replace(task, target=copies).path(ridge, _predict))
    return min(predictions.T, key=_squared_error(task)).copy()


def _boosted(task: Task, start: np.ndarray) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(
        learning_rate=0.15, max_leaf_nodes=6, early_stopping=False, warm_start=True
    )

    def path() -> Iterator[np.ndarray]:
        yield start
        yield from task.path(trees, _predict, ({"max_iter": count} for count in _TREES))

    return _best(path(), _squared_error(task))[0]


def _best(
    path: Iterator[np.ndarray], loss: Callable[[np.ndarray], float]
) -> tuple[np.ndarray, int]:
    """The last predictions before the loss stops falling, and their step."""
    with _no_convergence_warning():
        best, step = next(path), 0
        for predictions in path:
            if loss(predictions) > (1 - _LEAST_GAIN) * loss(best):
                break
            best, step = predictions, step + 1
    return best, step


def _squared_error(task: Task) -> Callable[[np.ndarray], float]:
    return lambda predictions: task.mean((predictions - task.target) ** 2)


def _predict(fit: Any, x: np.ndarray) -> np.ndarray:
    return fit.predict(x)


def _no_convergence_warning() -> warnings.catch_warnings:
    """A logistic fit fails to converge where arms separate, which the overlap warning reports."""
    from sklearn.exceptions import ConvergenceWarning

    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
