"""A table collapsed to the mean outcome of each cell, with the cells' sizes as weights."""

import math
from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.screening.excerpt import Excerpt, fingerprints
from kcmc_jax.support.warning import Doubt

# The chance, at most, that people with equal covariates would never share an arm.
_MOST_CHANCE = 1e-4
# On a finer grid than this, any numbers would lie within rounding of it.
_MOST_STEPS = 1e6
_FEWEST_FRACTIONS = 10


def cell_mean_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    outcome = excerpt.sample.outcome
    data = excerpt.sample.data
    rows = excerpt.rows
    weight = data.weight[rows]
    if data.has_counts:
        _, rows, source = np.unique(data.table.rows, return_index=True, return_inverse=True)
        weight = np.bincount(source, data.design.count).round()
    if np.ptp(weight) == 0 or outcome.is_binary or outcome.is_constant:
        return
    if _has_one_row_a_cell(data.covariates[rows].T, data.action[rows], weight):
        sign = "each combination of the covariates and the treatment has just one row"
    elif _are_totals_over_counts(outcome.values[rows], weight):
        sign = "each is a whole total divided by the row's weight"
    else:
        return
    yield Doubt(
        "cell_means",
        f"The values of {outcome.name!r} look like means of cells, with their sizes as "
        f"{'counts' if data.has_counts else 'sample_weight'}: {sign}. The bounds depend on each "
        "person's outcome, so means make them too narrow. Pass one row for each person, or one for "
        "each value of the outcome in a cell, with its number of people as counts=.",
    )


def _has_one_row_a_cell(columns: np.ndarray, action: np.ndarray, weight: np.ndarray) -> bool:
    """Whether rows often share their covariates, and yet never their treatment too."""
    key = fingerprints(columns, np.zeros(len(columns)))
    order = np.lexsort((action, key))
    tied = np.diff(key[order]) == 0
    if not tied.any() or (np.diff(action[order])[tied] == 0).any():
        return False
    # One person under each treatment, or a matched pair, has one weight.
    if np.mean(np.diff(weight[order])[tied] == 0) > 0.9:
        return False
    shares = np.unique(action, return_counts=True)[1] / len(action)
    patterns = len(action) - np.count_nonzero(tied)
    is_full_grid = patterns > 1 and patterns * len(shares) == len(action)
    return bool(is_full_grid or (1 - shares @ shares) ** tied.sum() < _MOST_CHANCE)


def _are_totals_over_counts(outcome: np.ndarray, weight: np.ndarray) -> bool:
    """Whether the outcomes times the counts lie on a grid that the outcomes themselves do not."""
    if (one := _common_step(weight)) is None:
        return False
    counts = (weight / one).round()
    if _are_rounded_rates(outcome, counts) or _are_rounded_rates(outcome / 100, counts):
        return True
    if (unit := _common_step(outcome * counts)) is None:
        return False
    return len(np.unique(outcome[~_is_whole(outcome / unit)])) >= _FEWEST_FRACTIONS


def _are_rounded_rates(rates: np.ndarray, counts: np.ndarray) -> bool:
    """Whether every total is whole to within the rates' rounding, which chance would not give."""
    fractions = ~_is_whole(rates)
    rates = rates[fractions]
    counts = counts[fractions]
    if len(np.unique(rates)) < _FEWEST_FRACTIONS or (step := _common_step(rates)) is None:
        return False
    totals = rates * counts
    chances = np.minimum(step * counts, 1)
    are_whole = np.abs(totals - totals.round()) <= chances / 2 + 1e-9
    return bool(are_whole.all() and np.log(chances).sum() < 2 * np.log(_MOST_CHANCE))


def _common_step(values: np.ndarray) -> float | None:
    """The greatest number of which all are whole multiples, by Euclid's algorithm."""
    largest = step = float(np.abs(values).max())
    while step * _MOST_STEPS > largest:
        off = values[~_is_whole(values / step)]
        if not len(off):
            return step
        other = abs(float(off[0]))
        previous = step
        while other * _MOST_STEPS > largest:
            step, other = other, abs(math.remainder(step, other))
        # The largest value is a multiple too, which takes away the error that has built up.
        step = largest / round(largest / step)
        if step >= previous:
            break
    return None


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - values.round()) < 1e-4
