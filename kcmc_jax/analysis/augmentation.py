"""The term that makes the estimate insensitive to small errors in the propensity."""

import numpy as np

from kcmc_jax.analysis.crossfit import Task
from kcmc_jax.analysis.learners import ridge
from kcmc_jax.analysis.outcome import Predictions
from kcmc_jax.analysis.study import Study

# The regression below shrinks toward the mean over all arms with the weight of one row,
# which decides only for arms that have hardly any.
_PENALTY = np.ones(1)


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
            x, known = predictions.features(rows, arm, quantile), study.action[rows] == arm
            task = Task(x, shift[rows] - pooled, study.weight[rows], known, fold[rows], seed=0)
            expected[rows, arm] = pooled + ridge(task, _PENALTY)[0]
    return expected
