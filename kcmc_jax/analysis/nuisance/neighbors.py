"""What the outcome model misses locally: the mean residual of each row's nearest neighbours.

Where the propensity misses the same edge or corner, the product of the two errors biases the
estimate. Weighting these residuals measures part of that bias, in the manner of the test of Liu,
Mukherjee and Robins (2020). It is too noisy to subtract, so it only warns.
"""

import numpy as np
from scipy.spatial import KDTree

from kcmc_jax.analysis.nuisance.regressions import Regressions

_NEIGHBORS, _MOST_INPUTS, _LEAST_IMPORTANCE = 8, 6, 0.01
_FEWEST_ARM_ROWS, _MOST_ROWS = 100, 100_000


def local_errors(
    regressions: Regressions, mean: np.ndarray, arms: np.ndarray, importance: np.ndarray
) -> np.ndarray | None:
    """The (n, K) errors of the first repeat's `mean`, with distances in the important inputs."""
    data, folds = regressions.data, regressions.splits[0]
    columns = np.argsort(-importance, kind="stable")[:_MOST_INPUTS]
    columns = columns[importance[columns] > _LEAST_IMPORTANCE * importance.max()]
    if not len(columns) or len(data) > _MOST_ROWS:
        return None
    center, scale = data.outcome_unit
    residual = (data.outcome - center) / scale - mean[np.arange(len(data)), data.arm]
    x, errors = regressions.values[:, columns], np.zeros_like(mean)
    for arm in np.flatnonzero(arms):
        for train, test in folds.splits(data.seen_in(arm)):
            if len(train) >= _FEWEST_ARM_ROWS:
                nearest = train[KDTree(x[train]).query(x[test], _NEIGHBORS)[1]]
                errors[test, arm] = np.average(residual[nearest], 1, data.weight[nearest])
    return errors
