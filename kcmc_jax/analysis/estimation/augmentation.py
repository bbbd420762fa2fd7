"""The term that makes the estimate insensitive to small errors in the propensity."""

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.crossfit import Task
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.learners import ridge
from kcmc_jax.analysis.nuisance.outcome import Predictions

# The regression below shrinks toward the mean over all arms with the weight of one row,
# which decides only for arms that have hardly any.
_PENALTY = np.ones(1)


def augmentation(data: Data, p: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Σₜ κₜ(X)·(1 − 1{T = t}/p), from κ of shape (n, K)."""
    return kappa.sum(axis=1) - kappa[np.arange(len(p)), data.action] / p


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
    taken = signs[np.arange(len(data)), data.action]
    for sign in (1, -1):
        if not (taken == sign).any():
            continue
        pooled = np.average(shift[taken == sign], weights=data.weight[taken == sign])
        for arm in np.flatnonzero((signs == sign).any(axis=0)):
            rows = np.flatnonzero(signs[:, arm] == sign)
            x, known = predictions.features(rows, arm, quantile), data.action[rows] == arm
            target, weight = shift[rows] - pooled, data.weight[rows]
            task = Task(x=x, target=target, weight=weight, known=known, folds=folds.take(rows))
            expected[rows, arm] = pooled + ridge(task, _PENALTY)[0]
    return expected
