"""The term that makes the estimate insensitive to small errors in the propensity."""

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.outcome import Predictions


def augmentation(data: Data, p: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Σₜ κₜ(X)·(1 − 1{T = t}/p), from κ of shape (n, K)."""
    return kappa.sum(axis=1) - data.observed * kappa[np.arange(len(p)), data.action] / p


def expected_shift(
    data: Data,
    by_arm: np.ndarray,
    shift: np.ndarray,
    predictions: Predictions,
    quantile: float,
    folds: Folds,
) -> np.ndarray:
    """Regress `shift` = S/π − Y out of fold, apart by arm and sign of π; the result is (n, K).

    κ is π times the sum of this and the predicted outcome. A linear fit to the outcome's own
    predictions costs next to nothing at each level, and is exactly 0 without confounding.
    """
    expected = np.zeros_like(by_arm)
    signs = np.sign(by_arm)
    taken = signs[np.arange(len(data)), data.action] * data.observed
    for sign in (1, -1):
        if not (taken == sign).any():
            continue
        pooled = np.average(shift[taken == sign], weights=data.weight[taken == sign])
        for arm in np.flatnonzero((signs == sign).any(axis=0)):
            rows = np.flatnonzero(signs[:, arm] == sign)
            x, known = predictions.features(rows, arm, quantile), data.seen_in(arm)[rows]
            target, weight = shift[rows] - pooled, data.weight[rows]
            expected[rows, arm] = pooled + _ridge(x, target, weight, known, folds.take(rows))
    return expected


def _ridge(
    x: np.ndarray, target: np.ndarray, weight: np.ndarray, known: np.ndarray, folds: Folds
) -> np.ndarray:
    """Out-of-fold predictions, shrunk toward 0 with the weight of one row.

    That decides only for arms that have hardly any rows.
    """
    x, predictions = np.column_stack([np.ones(len(x)), x]), np.empty(len(x))
    for train, test in folds.splits(known):
        weighted = x[train].T * weight[train]
        slopes = np.linalg.solve(weighted @ x[train] + np.eye(x.shape[1]), weighted @ target[train])
        predictions[test] = x[test] @ slopes
    return predictions
