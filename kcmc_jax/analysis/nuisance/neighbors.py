"""What the outcome model misses locally: the mean residual of each row's nearest neighbours.

Where the propensity misses the same edge or corner, the product of the two errors biases the
estimate. Weighting these residuals measures part of that bias, in the manner of the test of Liu,
Mukherjee and Robins (2020). It is too noisy to subtract, so it only warns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.support.threads import parallel_map
from kcmc_jax.tables.labels import Label

_NEIGHBORS, _MOST_INPUTS, _LEAST_IMPORTANCE = 8, 6, 0.01
_FEWEST_ARM_ROWS, _MOST_ROWS = 100, 100_000
_FEWEST_CODES, _LEAST_SIGNIFICANCE = 10, 4.0


@dataclass(frozen=True)
class LocalErrors:
    """The (n, K) errors of the first repeat's outcome model."""

    values: np.ndarray
    codes: Label | None = None  # the covariate whose equal values share them, if one does


def local_errors(
    regressions: Regressions, mean: np.ndarray, arms: np.ndarray, importance: np.ndarray
) -> LocalErrors | None:
    """Neighbours are near in the important inputs, unless residuals go by some number's value."""
    data, folds = regressions.data, regressions.splits[0]
    if len(data) > _MOST_ROWS:
        return None
    center, scale = data.outcome_unit
    residual = (data.outcome - center) / scale - mean[np.arange(len(data)), data.arm]
    if (tied := _among_ties(data, folds, residual, arms)) is not None:
        return tied
    columns = np.argsort(-importance, kind="stable")[:_MOST_INPUTS]
    columns = columns[importance[columns] > _LEAST_IMPORTANCE * importance.max()]
    x, errors = regressions.values[:, columns], np.zeros_like(mean)

    def fill(arm: int) -> None:
        for train, test in folds.splits(data.seen_in(arm)):
            if len(train) >= _FEWEST_ARM_ROWS:
                nearest = train[KDTree(x[train]).query(x[test], _NEIGHBORS)[1]]
                errors[test, arm] = np.average(residual[nearest], 1, data.weight[nearest])

    parallel_map(fill, np.flatnonzero(arms).tolist() if len(columns) else [])
    return LocalErrors(errors)


def _among_ties(
    data: Data, folds: Folds, residual: np.ndarray, arms: np.ndarray
) -> LocalErrors | None:
    """A number may be a site's code, or a date whose weekday matters. No curve fits those."""
    best, found = _LEAST_SIGNIFICANCE, None
    for owner, column in zip(data.encoder.owners, data.covariates.T, strict=True):
        values, codes = np.unique(column, return_inverse=True)
        if _FEWEST_CODES <= len(values) <= 0.7 * len(data):
            shared = _tied_means(data, folds, residual, codes)
            products = data.observed * residual * shared
            # Each pair of rows occurs twice, which doubles the variance.
            if (
                score := data.mean(products) / (np.sqrt(2) * data.standard_error(products) + 1e-12)
            ) > best:
                best, found = score, (shared, data.encoder.names[owner])
    return None if found is None else LocalErrors(np.outer(found[0], arms), found[1])


def _tied_means(data: Data, folds: Folds, residual: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The mean residual of the rows in other folds that have each row's code; 0 if none has."""
    means = np.zeros(len(data))
    for train, test in folds.splits(data.observed):
        total, mass = (
            np.bincount(codes[train], (data.weight * x)[train], codes.max() + 1)
            for x in (residual, 1)
        )
        means[test] = (total / np.maximum(mass, 1e-300))[codes[test]]
    return means
