"""Intervals that hold together, by the multiplier bootstrap with one normal multiplier a cluster.

Its draws are normal with the covariance of the clusters' errors, so they are drawn from that,
whatever the number of rows. An end's errors are signed so that a positive one is a miss.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array, vstack

from kcmc_jax.inference.intervals import safe_norm
from kcmc_jax.support.streams import Stream

_BATCHES = 20
_BATCH_DRAWS = 1_000
# Beyond this many clusters, errors are sketched. That moves a correlation by under 0.01.
_SKETCH_SIZE = 20_000


def joint_confidence(correlation: np.ndarray, confidence: float, seed: int) -> float:
    """Return the confidence at which two-sided intervals' outer ends all hold with `confidence`."""
    if not correlation.size:
        return confidence
    variances, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    rng = Stream.JOINT_INTERVALS.generator(seed)
    batches = (rng.normal(size=(_BATCH_DRAWS, len(root))) @ root for _ in range(_BATCHES))
    worst = [draws.max(axis=1) for draws in batches]
    return max(math.erf(np.quantile(worst, confidence) / math.sqrt(2)), confidence)


def correlation_of_sparse(errors: Iterable[np.ndarray]) -> np.ndarray:
    """Return the correlations of ends that may each rest on few clusters, as those of groups do."""
    rows = [csr_array(x[None] / safe_norm(x)) for x in errors if x.any()]
    if not rows:
        return np.empty((0, 0))
    stacked = vstack(rows)
    return (stacked @ stacked.T).toarray()


def correlation_of_dense(errors: Iterable[np.ndarray]) -> np.ndarray:
    """Return the correlations of ends whose errors, or their sketches, have the same length."""
    rows = [x / safe_norm(x) for x in errors if x.any()]
    if not rows:
        return np.empty((0, 0))
    stacked = np.array(rows)
    return stacked @ stacked.T


class Sketch:
    """Sums of many clusters' errors in a few cells, with random signs, which keep correlations."""

    def __init__(self, clusters: int, seed: int) -> None:
        self._size = min(clusters, _SKETCH_SIZE)
        rng = Stream.SKETCH.generator(seed)
        self._cell = rng.permutation(clusters) % self._size
        self._sign = rng.choice([-1.0, 1.0], clusters)

    def __call__(self, errors: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Return the sketch of the errors of some of the clusters."""
        return np.bincount(self._cell[clusters], self._sign[clusters] * errors, self._size)
