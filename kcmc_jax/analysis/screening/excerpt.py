"""The rows that the checks read: all of a small table, and a random part of a large one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.streams import Stream
from kcmc_jax.tables.encoder import Covariate
from kcmc_jax.tables.notation import Quantity

# With c·√n rows, a table that holds each person twice still shows about c²/2 pairs, at any n.
_ROWS_PER_ROOT = 30
_FEWEST_ROWS = 4_000
# A linear fit only takes noise away, and beyond these columns would cost more than all else.
_MOST_REGRESSORS = 64
# Decoding a standardised number leaves an error in about its fifteenth digit.
_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Number:
    """A numeric covariate in its own unit, on the rows that have it."""

    covariate: Covariate
    column: int  # among the encoded ones
    present: np.ndarray
    values: np.ndarray
    ascending: np.ndarray


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Rows whose outcome is seen, in random order, so that a sorted file misleads no check."""

    sample: Sample

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def rows(self) -> np.ndarray:
        seen = np.flatnonzero(self.sample.outcome.observed)
        size = min(len(seen), max(_FEWEST_ROWS, _ROWS_PER_ROOT * math.isqrt(len(seen))))
        # The user's seed is left out, since what a table means does not depend on it.
        return Stream.SCREENED_ROWS.generator(0).choice(seen, size, replace=False)

    @cached_property
    def share(self) -> float:
        """The chance that a given row is among these."""
        return len(self) / np.count_nonzero(self.sample.outcome.observed)

    @cached_property
    def covariates(self) -> np.ndarray:
        """The encoded covariates, of shape (d, m)."""
        return np.ascontiguousarray(self.sample.data.covariates[self.rows].T)

    @cached_property
    def outcome(self) -> np.ndarray:
        """The outcome in standard units."""
        outcome = self.sample.outcome
        return (outcome.values[self.rows] - outcome.center) / outcome.scale

    @cached_property
    def action(self) -> np.ndarray:
        return self.sample.data.action[self.rows]

    @cached_property
    def cluster(self) -> np.ndarray:
        return self.sample.design.cluster[self.rows]

    @property
    def has_arms(self) -> bool:
        return self.sample.data.labels is not None

    @cached_property
    def treatment(self) -> np.ndarray:
        """The treatment as one number: the dose, or whether a row took the commonest arm."""
        return standardized(self.treatment_of(self.rows))

    def treatment_of(self, rows: np.ndarray) -> np.ndarray:
        """The same for any rows of the table, in its own unit."""
        action = self.sample.data.action[rows]
        return 1.0 * (action == np.bincount(self.action).argmax()) if self.has_arms else action

    @cached_property
    def numbers(self) -> list[Number]:
        """The covariates that were read as plain numbers."""
        return self._quantities("number")

    @cached_property
    def dates(self) -> list[Number]:
        """The covariates that were read as dates, in days since 1970."""
        return self._quantities("date")

    @cached_property
    def categories(self) -> dict[int, np.ndarray]:
        """The codes of each covariate that has over two categories, by its first column."""
        return {
            column: self.covariates[column : column + len(covariate.center)].argmax(axis=0)
            for covariate, column in self._first_columns
            if len(covariate.categories or ()) > 2
        }

    def count_units(self, rows: np.ndarray) -> int:
        """The number of independent units among some of these rows."""
        return len(np.unique(self.cluster[rows]))

    def linear_fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of values on the covariates that go most with them, and the residuals."""
        centered = values - values.mean()
        products = self.covariates @ centered
        used = np.argsort(-np.abs(products), kind="stable")[: min(_MOST_REGRESSORS, len(self) // 4)]
        x = self.covariates[used]
        x -= x.mean(axis=1, keepdims=True)
        slopes = np.zeros(len(products))
        gram = x @ x.T
        # The columns of a category are collinear.
        ridge = 1e-9 * (np.diag(gram) + len(self))
        slopes[used] = np.linalg.solve(gram + np.diag(ridge), products[used])
        return slopes, centered - slopes[used] @ x

    @cached_property
    def _first_columns(self) -> list[tuple[Covariate, int]]:
        encoder = self.sample.data.encoder
        positions, columns = np.unique(encoder.owners, return_index=True)
        return [(encoder.covariates[k], int(x)) for k, x in zip(positions, columns, strict=True)]

    def _quantities(self, quantity: Quantity) -> list[Number]:
        found = [
            self._number(covariate, column)
            for covariate, column in self._first_columns
            if covariate.notation is not None
            and covariate.notation.quantity == quantity
            and len(covariate.center) > covariate.has_gaps
        ]
        return [number for number in found if len(number.values)]

    def _number(self, covariate: Covariate, column: int) -> Number:
        present = np.ones(len(self), bool)
        if covariate.has_gaps:
            present = self.covariates[column + 1] < 0
        center = covariate.center[0]
        values = self.covariates[column][present] * covariate.scale[0] + center
        size = max(np.abs(values).max(initial=0), abs(center), 1e-200)
        values = values.round(max(_DIGITS - math.ceil(math.log10(size)), 0))
        return Number(covariate, column, present, values, np.sort(values))


def standardized(values: np.ndarray) -> np.ndarray:
    """Values with mean 0 and variance 1 along the last axis, or 0 where they are constant."""
    values = np.asarray(values, float)
    centered = values - values.mean(axis=-1, keepdims=True)
    span = np.ptp(values, axis=-1, keepdims=True)
    # Dividing by the span first keeps the squares from overflowing.
    centered /= np.where(span > 0, span, np.inf)
    return centered / np.maximum(centered.std(axis=-1, keepdims=True), 1e-300)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(standardized(first) @ standardized(second)) / len(first)


def run_starts(ascending: np.ndarray) -> np.ndarray:
    """The positions at which a new value begins."""
    return np.flatnonzero(np.concatenate([[True], ascending[1:] != ascending[:-1]]))


def fingerprints(columns: np.ndarray | list[np.ndarray], slopes: np.ndarray) -> np.ndarray:
    """One number a row, equal only for rows that are equal, and near where `slopes` say so."""
    jitter = Stream.SCREENED_ROWS.generator(0, 1).uniform(1e-3, 2e-3, len(columns))
    total = np.zeros(columns.shape[1] if isinstance(columns, np.ndarray) else len(columns[0]))
    # A matrix product may round equal rows differently.
    for column, weight in zip(columns, slopes + jitter, strict=True):
        total += weight * column
    return total
