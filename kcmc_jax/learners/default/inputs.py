"""Covariates as the default learner reads them: safe from wild values, skew and collinearity."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

# The transforms are estimated from about this many rows, evenly spaced.
_SAMPLE_ROWS = 50_000
# A value is wild if it lies beyond the central 99% by more than their whole range.
_TAIL = 0.005
_MOST_SKEWNESS = 1.0
_MOST_KURTOSIS = 6.0
_SCORE_LEVELS = ndtr(np.linspace(-3, 3, 25))
# A principal component with less variance than this would be penalised out of any ridge fit.
_SMALL_VARIANCE = 0.05
_ROUNDING = 1e-12
_MOST_CONTRASTS = 50
_MOST_DECOMPOSED = 1_000


@dataclass(frozen=True)
class _Winsorizer:
    """Pulls wild values in to a fence, and standardises what remains."""

    low: np.ndarray
    high: np.ndarray
    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray, binary: np.ndarray | bool = False) -> Self:
        tail = min(max(_TAIL, 2 / len(x)), 0.25)
        low, high = np.quantile(x, [tail, 1 - tail], axis=0, method="nearest")
        margin = np.where(binary | (low == high), np.inf, high - low)
        x = np.clip(x, low - margin, high + margin)
        # An indicator is scaled by its step, or a rare category would get a huge prior variance.
        scale = np.where(binary, np.ptp(x, axis=0) / 2, x.std(axis=0))
        return cls(low - margin, high + margin, x.mean(axis=0), np.where(scale > 0, scale, 1))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (np.clip(x, self.low, self.high) - self.center) / self.scale


@dataclass(frozen=True, kw_only=True)
class InputMap:
    """A map to the winsorised covariates, their contrasts, and normal scores of the skewed ones.

    A contrast is a principal component of small variance, such as the days between two dates.
    """

    covariates: _Winsorizer
    axes: np.ndarray  # (d, c) from the covariates to the contrasts
    contrasts: _Winsorizer
    scores: dict[int, tuple[np.ndarray, np.ndarray]]  # a column's quantiles and their scores
    binary: np.ndarray  # for each input, whether it has at most two values
    skewed: np.ndarray  # whether its normal score stands in for it in curves and products

    @classmethod
    def fit(cls, x: np.ndarray) -> Self:
        x = x[:: -(-len(x) // _SAMPLE_ROWS)]
        binary = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
        covariates = _Winsorizer.fit(x, binary)
        tame = ((x >= covariates.low) & (x <= covariates.high)).all(axis=1)
        values = covariates(x)
        axes = _small_components(values[tame], ~binary)
        contrasts = _Winsorizer.fit(values @ axes)
        values = np.hstack([values, contrasts(values @ axes)])
        binary = np.pad(binary, (0, axes.shape[1]))
        squares = values**2
        skewness = (squares * values).mean(axis=0)
        kurtosis = (squares**2).mean(axis=0)
        skewed = ~binary & ((np.abs(skewness) > _MOST_SKEWNESS) | (kurtosis > _MOST_KURTOSIS))
        scores = {int(j): _normal_scores(values[:, j]) for j in np.flatnonzero(skewed)}
        return cls(
            covariates=covariates,
            axes=axes,
            contrasts=contrasts,
            scores=scores,
            binary=np.pad(binary, (0, len(scores))),
            skewed=np.pad(skewed, (0, len(scores))),
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self.covariates(x)
        if self.axes.size:
            values = np.hstack([values, self.contrasts(values @ self.axes)])
        scores = (np.interp(values[:, j], *table) for j, table in self.scores.items())
        return np.column_stack([values, *scores]) if self.scores else values


def quantile_table(column: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values at these quantiles and at both ends, with their mid-ranks in (0, 1)."""
    ordered = np.sort(column)
    knots = np.unique(ordered[np.rint(np.r_[0, levels, 1] * (len(column) - 1)).astype(int)])
    ranks = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
    return knots, ranks / (2 * len(column))


def _normal_scores(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    knots, ranks = quantile_table(column, _SCORE_LEVELS)
    scores = np.interp(column, knots, ndtri(ranks))
    return knots, (ndtri(ranks) - scores.mean()) / scores.std()


def _small_components(values: np.ndarray, numeric: np.ndarray) -> np.ndarray:
    """The axes along which the numeric columns hardly vary, if the rows are enough to tell."""
    count = int(numeric.sum())
    if not 2 <= count <= min(len(values) / 3, _MOST_DECOMPOSED):
        return np.empty((len(numeric), 0))
    variances, vectors = np.linalg.eigh(np.cov(values[:, numeric], rowvar=False))
    small = np.flatnonzero((variances > _ROUNDING) & (variances < _SMALL_VARIANCE))
    vectors = vectors[:, small[:_MOST_CONTRASTS]]
    axes = np.zeros((len(numeric), vectors.shape[1]))
    axes[numeric] = vectors
    return axes
