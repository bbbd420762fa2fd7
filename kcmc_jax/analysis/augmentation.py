"""The term that makes the estimate insensitive to small errors in the propensity."""

import numpy as np

from kcmc_jax.analysis.outcome import Predictions
from kcmc_jax.analysis.study import Study

# The regression below shrinks toward the mean over all arms with the weight of this many rows,
# which decides only for arms that have hardly any.
_PRIOR_ROWS = 1.0


def augmentation(study: Study, p: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Σₜ κₜ(X)·(1 − 1{T = t}/p), from κ of shape (n, K)."""
    return kappa.sum(axis=1) - kappa[np.arange(len(p)), study.action] / p


def expected_shift(
    study: Study,
    by_arm: np.ndarray,
    shift: np.ndarray,
    predictions: Predictions,
    quantile: float,
    fold: np.ndarray,
) -> np.ndarray:
    """Regress `shift` = S/π − Y out of fold, apart by arm and sign of π; the result is (n, K).

    κ is π times the sum of this and the predicted outcome. A linear fit to the outcome's own
    predictions costs next to nothing at each level, and is exactly 0 without confounding.
    """
    expected = np.zeros_like(by_arm)
    signs = np.sign(by_arm)
    taken = signs[np.arange(len(study)), study.action]
    for sign in (1, -1):
        if not (taken == sign).any():
            continue
        pooled = np.average(shift[taken == sign], weights=study.weight[taken == sign])
        for arm in np.flatnonzero((signs == sign).any(axis=0)):
            rows = np.flatnonzero(signs[:, arm] == sign)
            x = np.column_stack([np.ones(len(rows)), predictions.features(rows, arm, quantile)])
            weight = study.weight[rows] * (study.action[rows] == arm)
            expected[rows, arm] = pooled + _ridge(x, shift[rows] - pooled, weight, fold[rows])
    return expected


def _ridge(x: np.ndarray, target: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> np.ndarray:
    predictions = np.empty(len(x))
    for k in np.unique(fold):
        weighted = x.T * (weight * (fold != k))
        gram = weighted @ x + _PRIOR_ROWS * np.eye(x.shape[1])
        predictions[fold == k] = x[fold == k] @ np.linalg.solve(gram, weighted @ target)
    return predictions
