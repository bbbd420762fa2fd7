"""Rows that belong together: repeated rows, and groups both adjusted for and clustered on.

A fold that holds a whole school leaves no row from which to fit that school's effect. So the rows
of such a group are split over the folds, while standard errors still treat it as one unit.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kcmc_jax.intake import Data, SampleDesign
from kcmc_jax.intake.design import by_appearance
from kcmc_jax.tables.size_limits import MAX_CATEGORIES, MAX_CELLS

# A category within this many clusters could well fall into a single fold.
_FEW_CLUSTERS = 3
_FEWEST_GROUPS = 3
_LEAST_GROUP_ROWS = 4
# Where some column has more values than this, equal rows are repeats and no coincidence.
_MANY_VALUES = 50
# Fewer repeats than leave this share of the rows distinct do no harm.
_MOST_DISTINCT = 0.95
_MOST_COPIES = 20
_MOST_DIFFERING = 1 / 20


def with_copies_clustered(data: Data, outcome: np.ndarray) -> SampleDesign:
    """The design with repeated rows as clusters, if it has no others.

    They may be whole copies, as in a bootstrap sample, or repeated measurements that differ only in
    the outcome. A flexible fit would memorise such a row, and find its kin among the held-out ones.
    """
    design = data.design.for_fitting()
    if design.has_clusters or not data.may_repeat_rows:
        return design
    same = equal_rows(data.covariates.T)
    # So many equal rows, such as blank ones, are a kind that every fold must learn about.
    is_kind = np.bincount(same)[same] > max(_MOST_COPIES, len(data) / _MANY_VALUES)
    same = by_appearance(np.where(is_kind, len(data) + np.arange(len(data)), same))
    repeats = len(data) - same.max() - 1
    if not _MANY_VALUES < len(data) - repeats <= _MOST_DISTINCT * len(data):
        return design
    # Rows that share their covariates by chance would often differ in the action or the outcome.
    copies = equal_rows([same, data.action])
    by_chance = _differing_by_chance(same, by_appearance(data.action))
    if copies.max() - same.max() < by_chance * _MOST_DIFFERING - 1:
        return replace(design, cluster=by_appearance(copies))
    copies = equal_rows([copies, outcome])
    # A large cell of coarse covariates has many repeats, yet can split in only a few ways. Folds
    # that kept its parts whole would depend on the outcome, so most sets must not split at all.
    sets = np.count_nonzero(np.bincount(same) > 1)
    if copies.max() - same.max() <= min(repeats * _MOST_DIFFERING, sets / 2):
        return replace(design, cluster=by_appearance(copies))
    return design


def numbered_groups(data: Data) -> list[int]:
    """The encoded columns whose whole numbers only name groups that lie within the clusters."""
    if not data.design.has_clusters:
        return []
    found = []
    for column, owner in enumerate(data.encoder.owners):
        covariate = data.encoder.covariates[owner]
        values = data.covariates[:, column]
        labels, group = np.unique(values, return_inverse=True)
        most = min(MAX_CATEGORIES, len(data) / _LEAST_GROUP_ROWS, MAX_CELLS / 2 / len(data))
        if not (
            _FEWEST_GROUPS <= len(labels) <= most
            and _pairs(group, data.design.cluster) == len(labels)
        ):
            continue
        numbers = labels * covariate.scale[0] + covariate.center[0]
        # Where most groups have a single action, no effect could be told from theirs.
        mixed = _pairs(group, by_appearance(data.action)) > 1.5 * len(labels)
        if mixed and np.allclose(numbers, numbers.round(), rtol=1e-12, atol=1e-6):
            found.append(column)
    return found


def group_indicators(data: Data) -> np.ndarray:
    """One column for each group of each of the `numbered_groups`."""
    columns = (data.covariates[:, column] for column in numbered_groups(data))
    return np.hstack([np.empty((len(data), 0)), *(x[:, None] == np.unique(x) for x in columns)])


def fold_units(data: Data, outcome: np.ndarray) -> np.ndarray:
    """What stays whole in a fold: a cluster, or within a group that is adjusted for, equal rows."""
    nested = np.full(len(data), bool(numbered_groups(data)))
    for column in data.covariates.T:
        low = column == column.min()
        high = column == column.max()
        if (low | high).all():
            rarer = low if low.sum() < high.sum() else high
            nested |= rarer & (len(np.unique(data.design.cluster[rarer])) <= _FEW_CLUSTERS)
    if not nested.any():
        return data.design.cluster
    columns = [outcome, data.action, *data.covariates.T]
    own = np.arange(len(data))
    if any(len(np.unique(column)) > _MANY_VALUES for column in columns):
        own = equal_rows([data.design.cluster, *columns])
    return by_appearance(np.where(nested, len(data) + own, data.design.cluster))


def equal_rows(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Codes from 0 that are equal where the rows are equal in every column."""
    codes = np.zeros(1, int)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1]
        if codes.max() + 1 == len(column):
            break
    return codes


def _differing_by_chance(same: np.ndarray, action: np.ndarray) -> float:
    """How many sets of equal rows would hold several actions, if those were drawn apart."""
    shares = np.bincount(action) / len(action)
    sizes, sets = np.unique(np.bincount(same), return_counts=True)
    return float(sets @ [1 - np.sum(shares**size) for size in sizes])


def _pairs(first: np.ndarray, second: np.ndarray) -> int:
    """The number of distinct pairs of two codes."""
    return len(np.unique(first * (second.max() + 1) + second))
