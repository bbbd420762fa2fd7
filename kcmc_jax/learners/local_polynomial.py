"""Local polynomial regression on the dose, with a bandwidth that needs no tuning.

The bandwidth is the one at which a local line predicts best. The fit is then a local quadratic,
whose bias is of a smaller order than its noise, so that plain intervals hold (Calonico, Cattaneo
and Farrell, 2018). The kernel is Gaussian in the dose's normal scores, and so is wider where rows
are few.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kcmc_jax.learners.normal_scores import NormalScores

# The bandwidths that are tried at 2,000 rows. A wider one could hide a bend of a bound alone.
_BANDWIDTHS = np.geomspace(0.1, 0.45, 6)
_AT_ROWS = 2000
_MOST_SELECTION_ROWS = 10_000
_SELECTION_POINTS = 30
_MOST_LEVERAGE = 0.5
# An empty stretch is a gap if it is wider than this many doses on either side of it.
_GAP_NEIGHBORS = 30


@dataclass(frozen=True, kw_only=True)
class LocalPolynomial:
    """A weighted smoother of values that have one entry a row."""

    dose: np.ndarray
    weight: np.ndarray
    scores: NormalScores
    gaps: np.ndarray  # (k, 2) their ends. No fit reaches across one.
    bandwidth: float
    degree: int = 2

    @classmethod
    def tuned(
        cls, dose: np.ndarray, weight: np.ndarray, values: np.ndarray, fold: np.ndarray
    ) -> Self:
        """Choose the bandwidth for these values, by cross-validation over the central doses."""
        used = np.flatnonzero(weight > 0)
        rows = used[:: -(-len(used) // _MOST_SELECTION_ROWS)]
        scores = NormalScores.fit(dose, 1.0 * (weight > 0), step=1.0)
        gaps = find_gaps(dose[used])
        points = np.unique(np.quantile(dose[rows], np.linspace(0.04, 0.96, _SELECTION_POINTS)))
        central = weight[rows] * ((points[0] <= dose[rows]) & (dose[rows] <= points[-1]))

        def held_out_loss(bandwidth: float) -> float:
            loss = 0.0
            for k in np.unique(fold[rows]):
                train = rows[fold[rows] != k]
                test = fold[rows] == k
                line = cls(
                    dose=dose[train],
                    weight=weight[train],
                    scores=scores,
                    gaps=gaps,
                    bandwidth=bandwidth,
                    degree=1,
                )
                curve = [line.at(point).weights @ values[train] for point in points]
                errors = values[rows[test]] - np.interp(dose[rows[test]], points, curve)
                loss += central[test] @ errors**2
            return loss

        best = min(_BANDWIDTHS[::-1] * (len(rows) / _AT_ROWS) ** -0.2, key=held_out_loss)
        bandwidth = float(best * (len(used) / len(rows)) ** -0.2)
        return cls(dose=dose, weight=weight, scores=scores, gaps=gaps, bandwidth=bandwidth)

    @cached_property
    def places(self) -> np.ndarray:
        return self._place(self.dose)

    def _place(self, dose: np.ndarray) -> np.ndarray:
        return self.scores(dose) + 100 * np.searchsorted(self.gaps.mean(axis=1), dose)

    def kernel(self, point: float) -> np.ndarray:
        """Each row's nearness to a dose, scaled so that the nearest of any weight has 1."""
        squares = ((self.places - self._place(np.asarray(point))) / self.bandwidth) ** 2
        return np.exp(-np.maximum(squares - squares[self.weight > 0].min(), 0) / 2)

    def at(self, point: float) -> "LocalFit":
        weight = self.weight * self.kernel(point)
        offset = self.dose - point
        offset = offset / (np.sqrt(weight @ offset**2 / weight.sum()) or 1)
        design = np.vander(offset, self.degree + 1, increasing=True)
        inverse = np.linalg.pinv((design.T * weight) @ design, 1e-12, hermitian=True)
        return LocalFit(design, inverse @ design.T * weight)


@dataclass(frozen=True)
class LocalFit:
    """The polynomial about one dose, as a linear map of the values."""

    design: np.ndarray  # (n, degree + 1)
    to_coefficients: np.ndarray  # (degree + 1, n)

    @property
    def weights(self) -> np.ndarray:
        """The fit at the dose is these times the values. They sum to 1."""
        return self.to_coefficients[0]

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Each row's term in the fit's error, allowing for its pull on its own residual (HC3)."""
        return self._inflated * (values - self.design @ (self.to_coefficients @ values))

    @cached_property
    def _inflated(self) -> np.ndarray:
        leverage = np.einsum("nk,kn->n", self.design, self.to_coefficients)
        return self.weights / (1 - np.minimum(leverage, _MOST_LEVERAGE))


def find_gaps(dose: np.ndarray) -> np.ndarray:
    """The ends (k, 2) of the empty stretches that rounding and chance do not explain."""
    values = np.unique(dose)
    padded = np.pad(values, _GAP_NEIGHBORS, mode="edge")
    reach = 2 * _GAP_NEIGHBORS + 1
    before = values[:-1] - padded[:-reach]
    after = padded[reach:] - values[1:]
    wide = np.flatnonzero(np.diff(values) > np.maximum(before, after))
    return np.column_stack([values[wide], values[wide + 1]])
