"""Dependence that shows only in the order of the rows, as where a person's covariates change.

A person's rows follow each other, or recur once in each of several stacked tables. An effect's
error is about the mean of (treatment − its fit) × (outcome − its fit), so a correlation of that
product between such rows is what a standard error would miss.
"""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.screening.dependence import mostly_one_way
from kcmc_jax.analysis.screening.excerpt import Excerpt, correlation
from kcmc_jax.support.warning import Doubt

_MOST_TABLES = 100
# A sorted file makes rows this far apart alike too, and a person's rows do not.
_FURTHER = 50
# With this correlation between neighbours a standard error is a tenth too small.
_LEAST_CORRELATION = 0.1
_LEAST_SIGNIFICANCE = 5.0
# A person's treatment and covariates have a far higher correlation than this.
_ALIKE = 0.25
_UNTIED = 0.9
_FEWEST_PAIRS = 100


def neighbour_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    n = len(excerpt.sample)
    periods = [n // k for k in range(_MOST_TABLES, 1, -1) if n % k == 0 and n // k > _FURTHER]
    for lag in [1, *periods]:
        if _are_alike(excerpt, lag):
            rows = "follow each other" if lag == 1 else f"are {lag:,} apart"
            yield Doubt(
                "repeated_rows",
                f"Rows that {rows} in the table are alike in their treatment and their outcome, "
                "beyond what the covariates explain, as with several rows for one person or "
                "stacked imputations. They were counted as independent, so the intervals are too "
                "narrow. Pass as cluster= an ID that they share.",
            )
            return


def _are_alike(excerpt: Excerpt, lag: int) -> bool:
    sample = excerpt.sample
    cluster = sample.design.cluster
    further = _FURTHER if lag == 1 else lag + 1
    first = excerpt.rows[excerpt.rows + further < len(sample)]
    # Each row, the one that may be the same person's, and one that is only as near in any sorting.
    triples = np.array([first, first + lag, first + further])
    seen = sample.outcome.observed[triples].all(axis=0)
    triples = triples[:, seen & (cluster[first] != cluster[first + lag])]
    if triples.shape[1] < _FEWEST_PAIRS:
        return False
    treatment = excerpt.treatment_of(triples)
    if correlation(treatment[0], treatment[1]) < _ALIKE:
        return False
    x = sample.data.covariates[triples]
    outcome = sample.outcome.standard[triples]
    if lag == 1 and _may_be_sorted(x, treatment, outcome):
        return False
    product = _residuals(x, treatment) * _residuals(np.dstack([x, treatment]), outcome)
    return _is_nearer(product, _LEAST_CORRELATION)


def _may_be_sorted(x: np.ndarray, treatment: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether sorting by the outcome within small cells could be why neighbours are alike."""
    steps = (outcome[1] - outcome[0])[treatment[0] == treatment[1]]
    if np.count_nonzero(steps) > _UNTIED * len(steps):
        return mostly_one_way(steps)
    # Ties hide the direction. But a person's covariates are alike too, and yet in no order.
    differ = (x[0] != x[1]).any(axis=1)
    in_order = (x[0] <= x[1]).all(axis=0) | (x[0] >= x[1]).all(axis=0)
    if in_order.any() or np.count_nonzero(differ) < _FEWEST_PAIRS:
        return True
    left = _residuals(np.dstack([treatment, outcome])[:, differ], x[:, differ])
    return not any(_is_nearer(column, _ALIKE) for column in np.moveaxis(left, 2, 0))


def _residuals(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What is left in all three rows of each triple, after a linear fit on the first ones."""
    x = x - x[0].mean(axis=0)
    values = values - values[0].mean(axis=0)
    return values - x @ np.linalg.lstsq(x[0].T @ x[0], x[0].T @ values[0])[0]


def _is_nearer(triples: np.ndarray, least: float) -> bool:
    """Whether the first values' correlation with the second clearly exceeds that with the third."""
    own, near, far = triples
    terms = own * (near - far)
    error = terms.std() / np.sqrt(len(terms))
    return bool(terms.mean() > max(least * own.var(), _LEAST_SIGNIFICANCE * error))
