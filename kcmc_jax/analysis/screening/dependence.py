"""Ties between columns and a target that are too exact for any honest predictor.

A function that takes columns of shape (d, m) finds the positions of those that are so tied.
"""

import numpy as np

from kcmc_jax.analysis.screening.excerpt import run_starts

# A strong predictor can put a handful of rows on the right side of a cut, but not this many.
_FEWEST_UNITS = 15
_FEWEST_CONSTANT_UNITS = 50
MOST_CHANCE = 1e-8
# Real tables have a few rows that break any rule, such as refunds, or rows appended after a sort.
_MOST_STRAYS = 0.05
_LEAST_ORDERED = 0.85
_FEWEST_STEPS = 50
_MOST_BANDS = 20
# Bands that are cut from one distribution are at most √12 of their own deviations apart.
_MOST_BAND_DISTANCE = 4.0


def in_same_order(
    columns: np.ndarray,
    target: np.ndarray,
    strata: np.ndarray,
    cluster: np.ndarray,
    fewest_units: int = _FEWEST_UNITS,
) -> list[int]:
    """The columns that within each stratum never fall as the target rises, or never rise."""
    order = np.lexsort((target, strata))
    strata = strata[order]
    target = target[order]
    within = np.diff(strata) == 0
    rises = within & (np.diff(target) != 0)
    if not rises.any():
        return []
    # Nearly every column fails among the first few neighbours, which are quick to compare.
    probes = np.flatnonzero(rises)[:: max(1, np.count_nonzero(rises) // 64)]
    steps = columns[:, order[probes + 1]] - columns[:, order[probes]]
    starts = np.flatnonzero(np.concatenate([[True], rises | ~within]))
    inner = rises[starts[1:] - 1]
    found = set()
    for sign in 1, -1:
        for position in np.flatnonzero((sign * steps >= 0).all(axis=1)):
            x = sign * columns[position][order]
            gaps = np.minimum.reduceat(x, starts)[1:] - np.maximum.reduceat(x, starts)[:-1]
            if (gaps[inner] < 0).any():
                continue
            cuts = starts[1:][inner & (gaps > 0)]
            is_clear = _units_cut_off(cuts, strata, cluster[order]) >= fewest_units
            if is_clear and not _is_large_effect(x, target, strata):
                found.add(int(position))
    return sorted(found)


def _units_cut_off(cuts: np.ndarray, strata: np.ndarray, cluster: np.ndarray) -> int:
    """The units on the smaller side of each stratum's most even cut."""
    total = 0
    for stratum in np.unique(strata[cuts]):
        low, high = np.searchsorted(strata, [stratum, stratum + 1])
        own = cuts[strata[cuts] == stratum]
        cut = own[np.argmin(np.abs(own - (low + high) / 2))]
        total += min(len(np.unique(cluster[low:cut])), len(np.unique(cluster[cut:high])))
    return total


def _is_large_effect(x: np.ndarray, target: np.ndarray, strata: np.ndarray) -> bool:
    """Whether a few values of x part the target into separate modes, as a strong cause would."""
    if not len(np.unique(x)) <= min(_MOST_BANDS, len(np.unique(target)) / 3):
        return False
    starts = np.union1d(run_starts(x), run_starts(strata))
    bands = np.split(target, starts[1:])
    means = np.array([band.mean() for band in bands])
    spreads = np.array([band.std() for band in bands])
    apart = np.diff(means) > _MOST_BAND_DISTANCE * np.maximum(spreads[1:], spreads[:-1])
    return bool(apart[np.diff(strata[starts]) == 0].mean() >= 0.5)


def mostly_in_order(column: np.ndarray, target: np.ndarray) -> bool:
    """Whether the target moves one way from nearly each row to the next in the column's order.

    Under any noise it moves each way about as often, however well the column predicts it.
    """
    return mostly_one_way(np.diff(target[np.argsort(column)]))


def mostly_one_way(steps: np.ndarray) -> bool:
    rises = steps[steps != 0] > 0
    return len(rises) >= _FEWEST_STEPS and max(rises.mean(), 1 - rises.mean()) > _LEAST_ORDERED


def is_decided_by(category: np.ndarray, target: np.ndarray, cluster: np.ndarray) -> bool:
    """Whether nearly all rows of a category have one value of the target. Both are codes."""
    values = target.max() + 1
    counts = np.bincount(category * values + target, minlength=(category.max() + 1) * values)
    counts = counts.reshape(-1, values)
    unusual = target != counts.sum(axis=0).argmax()
    if len(target) - counts.max(axis=1).sum() > _MOST_STRAYS * np.count_nonzero(unusual):
        return False
    # A category's first unit decides nothing, as it agrees with itself.
    further = len(np.unique(cluster[unusual])) - len(np.unique(category[unusual]))
    return further >= _FEWEST_UNITS


def constant_on(columns: np.ndarray, rows: np.ndarray, cluster: np.ndarray) -> list[int]:
    """The columns that have one value on the marked rows, and too often another elsewhere.

    A few marked rows may stray from it, if nearly all the others do.
    """
    marked = np.flatnonzero(rows)
    if len(marked) < _FEWEST_CONSTANT_UNITS:
        return []
    found = []
    probes = columns[:, marked[:_FEWEST_CONSTANT_UNITS]]
    low, usual = np.quantile(probes, [0.2, 0.8], axis=1, method="nearest")
    for position in np.flatnonzero(low == usual):
        differs = columns[position] != usual[position]
        strays = np.count_nonzero(differs[marked])
        differs &= ~rows
        may_stray = np.count_nonzero(differs) > _LEAST_ORDERED * (len(rows) - len(marked))
        if strays > may_stray * _MOST_STRAYS * min(len(marked), len(rows) - len(marked)):
            continue
        units = len(np.unique(cluster[marked]))
        others = len(np.unique(cluster[differs]))
        share = min(len(marked) / len(rows), units / len(np.unique(cluster)))
        if units >= _FEWEST_CONSTANT_UNITS and (1 - share) ** others < MOST_CHANCE:
            found.append(int(position))
    return found
