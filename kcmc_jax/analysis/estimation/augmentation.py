"""The term that makes the estimate insensitive to small errors in the propensity."""

import numpy as np

from kcmc_jax.analysis.outcomes import Predictions
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.learners import Folds
from kcmc_jax.support.least_squares import weighted_gram


def augmentation(sample: Sample, p: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Σₜ κₜ(X) − κ_T(X)/p, from κ of shape (n, K). For a dose the sum is an integral."""
    data = sample.data
    return data.over_actions(kappa) - sample.outcome.observed * data.at_action(kappa) / p


def expected_shift(
    sample: Sample,
    by_arm: np.ndarray,
    shift: np.ndarray,
    predictions: Predictions,
    quantile: float,
    folds: Folds,
    known_weight: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Regress `shift` = S/π − Y out of fold, apart by arm and sign of π; the result is (n, K).

    κ is π times the sum of this and the predicted outcome. A linear fit to the outcome's own
    predictions costs next to nothing at each level, and is exactly 0 without confounding.
    """
    data = sample.data
    weight = data.weight * known_weight
    expected = np.zeros_like(by_arm)
    for sign in (1, -1):
        cells = sign * by_arm > 0
        if not (taken := data.at_action(cells) & sample.usable & (weight > 0)).any():
            continue
        pooled = np.average(shift[taken], weights=weight[taken])
        for arm in range(data.arm_count):
            columns = data.columns_of(arm)
            if not cells[:, columns].any():
                continue
            rows = np.flatnonzero(taken & (data.arm == arm))
            x = predictions.features(rows, arm, quantile)
            slopes = shift_slopes(x, shift[rows], pooled, weight[rows], folds, rows)
            fitted = predictions.combine(columns, quantile, slopes.take(folds.of_row, axis=0))
            np.copyto(expected[:, columns], fitted, where=cells[:, columns])
    return expected


def shift_slopes(
    x: np.ndarray,
    shift: np.ndarray,
    pooled: float,
    weight: np.ndarray,
    folds: Folds,
    rows: np.ndarray,
) -> np.ndarray:
    """For each fold, the intercept and slopes fitted to those of the `rows` that lie outside it.

    They are shrunk toward the `pooled` mean with the weight of one row, which decides only for arms
    that have hardly any rows.
    """
    z = np.column_stack([np.ones(len(x)), x, shift - pooled])
    fold = folds.of_row[rows]
    members = (np.flatnonzero(fold == k) for k in range(folds.count))
    inside = np.array([weighted_gram(z.take(own, axis=0), weight.take(own)) for own in members])
    outside = np.tensordot(1 - np.eye(folds.count), inside, 1)
    identity = np.eye(1 + x.shape[1])
    slopes = np.linalg.solve(outside[:, :-1, :-1] + identity, outside[:, :-1, -1:])[..., 0]
    return slopes + pooled * identity[0]
