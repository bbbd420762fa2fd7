"""A monotone map that makes a sample normal, and the density that it implies."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.intake import Data
from kcmc_jax.support.normal import even_draws, normal_density

# Each end's piece holds about this many rows, and reaches out to this share of their quantile.
_END_ROWS = 10
_END_SHARE = 1 / 6


@dataclass(frozen=True)
class NormalScores:
    """A rising, piecewise linear map. Each piece keeps its rows' share, as a histogram's bar does.

    So the density has no holes where a row lies, and is 0 beyond the sample.
    """

    knots: np.ndarray
    scores: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray, weight: np.ndarray, step: float | None = None) -> Self:
        """The knots lie `step` apart in their scores; by default closer as the rows grow."""
        values, codes = np.unique(x[weight > 0], return_inverse=True)
        below = np.cumsum(np.bincount(codes, weight[weight > 0]))
        shares = np.clip(below[:-1] / below[-1], 1e-12, 1 - 1e-12)
        edges = cell_edges(values)
        reach = min(-ndtri(min(_END_ROWS / len(codes), 0.25)), 3.5)
        count = 2 + int(2 * reach / (step or 5 / np.cbrt(len(codes))))
        scores = ndtri(shares)
        places = np.interp(np.linspace(-reach, reach, count), scores, np.arange(len(scores)))
        inner = np.unique(np.rint(places).astype(int))
        first, last = ndtri(_END_SHARE * np.array([shares[inner[0]], 1 - shares[inner[-1]]]))
        knots, kept = np.unique(edges[np.r_[0, inner + 1, -1]], return_index=True)
        return cls(knots, np.r_[first, scores[inner], -last][kept])

    @classmethod
    def linear(cls, x: np.ndarray, weight: np.ndarray) -> Self:
        """The map that only standardises."""
        knots = cell_edges(np.unique(x[weight > 0]))[[0, -1]]
        mean = np.average(x, weights=weight)
        return cls(knots, (knots - mean) / np.sqrt(np.average((x - mean) ** 2, weights=weight)))

    @classmethod
    def unless_normal(cls, x: np.ndarray, weight: np.ndarray) -> Self | None:
        """The fitted map, if it beats the `linear` one by Akaike's criterion.

        Where the sample is normal, the knots would only add noise to the weights.
        """
        x = x[weight > 0]
        weight = weight[weight > 0]
        fitted = cls.fit(x, weight)
        line = cls.linear(x, weight)
        gains = np.log((fitted.density(x) + 1e-300) / (line.density(x) + 1e-300))
        gain = effective_size(weight) * np.average(gains, weights=weight)
        return fitted if gain > len(fitted.knots) - 2 else None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.knots, self.scores)

    def slope(self, x: np.ndarray) -> np.ndarray:
        slopes = np.r_[0, np.diff(self.scores) / np.diff(self.knots), 0]
        return slopes[np.searchsorted(self.knots, x) + (x == self.knots[0])]

    def density(self, x: np.ndarray) -> np.ndarray:
        return normal_density(self(x)) * self.slope(x)


def cell_edges(values: np.ndarray) -> np.ndarray:
    """The midpoints between sorted, distinct values, and as far beyond the first and the last."""
    halves = np.diff(values) / 2
    margin = np.median(halves)
    return np.r_[values[0] - margin, values[:-1] + halves, values[-1] + margin]


def untied_dose(data: Data) -> np.ndarray:
    """The dose with equal values spread evenly over the interval that rounds to them.

    A rounded dose has no density, and a flexible fit would pile one onto the values that occur.
    """
    dose = data.action.copy()
    rows = np.flatnonzero(data.off_spike)
    values, codes, counts = np.unique(dose[rows], return_inverse=True, return_counts=True)
    edges = cell_edges(values)
    # An empty stretch between two values is no rounding, so a cell stops short of it.
    reach = 2 * np.minimum(values - edges[:-1], edges[1:] - values)
    low = np.maximum(edges[:-1], values - reach)
    high = np.minimum(edges[1:], values + reach)
    spread = low[codes] + (high - low)[codes] * even_draws(len(rows))
    dose[rows] = np.where(counts[codes] > 1, spread, dose[rows])
    return dose


def marginal_density(data: Data, rows: np.ndarray) -> np.ndarray:
    """The density at each row's dose of the doses of the marked `rows`, ignoring the covariates."""
    dose = untied_dose(data)
    weight = data.weight * (rows & data.off_spike)
    scores = NormalScores.unless_normal(dose, weight) or NormalScores.linear(dose, weight)
    return scores.density(dose)
