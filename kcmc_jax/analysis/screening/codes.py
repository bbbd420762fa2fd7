"""Whole numbers that name things, such as sites, and were read as amounts.

The mean outcome at an amount lies near the line between its two neighbours', but for a few steps.
That at a code is no nearer to its neighbours' than to any other's.
"""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.screening.excerpt import Excerpt, Number
from kcmc_jax.support.warning import Doubt

# Trees give each of fewer values an effect of its own.
_FEWEST_CODES = 10
_FEWEST_CODE_ROWS = 3
# Squared z-scores are capped, so that a few steps or spikes count for little. These are the mean
# of a capped one, and its deviation with the correlation of neighbours allowed for.
_CAP = 4.0
_NULL_MEAN = 0.92
_NULL_DEVIATION = 1.45
_LEAST_SIGNIFICANCE = 4.5
# Codes have a roughness near 1, and effects that are constant over five values each about 0.13.
_LEAST_ROUGHNESS = 0.4


def code_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    numbers = [number for number in excerpt.numbers if _may_be_codes(number)]
    # With known probabilities a poor fit of the outcome causes no bias.
    if not numbers or excerpt.sample.has_known_weights:
        return
    # A few wild outcomes would hide the rest.
    outcome = np.clip(excerpt.outcome, *np.quantile(excerpt.outcome, [0.01, 0.99]))
    fits = [excerpt.linear_fit(target) for target in (outcome, excerpt.treatment)]
    # Each further column is another chance of a false alarm.
    least = _LEAST_SIGNIFICANCE + np.log(len(numbers)) / 3
    for number in numbers:
        rows = _one_row_a_cluster(excerpt, number)
        values, codes = np.unique(number.values[rows], return_inverse=True)
        own = excerpt.covariates[number.column]
        # Its own trend is put back, since a staircase less its trend is as rough as codes are.
        targets = (left + slopes[number.column] * own for slopes, left in fits)
        scores = (_jumps(values, codes, x[number.present][rows]) for x in targets)
        score = next(scores)
        # Jumps in the treatment alone confound nothing, but they confirm those in the outcome.
        if least / 2 < score <= least:
            score = (score + next(scores)) / np.sqrt(2)
        if score > least:
            name = number.covariate.name
            yield Doubt(
                "codes_as_amounts",
                f"The covariate {name!r} was read as an amount, but the outcome jumps from each "
                "of its values to the next, as it would among the codes of sites. No curve fits "
                "that, so confounding by it may remain. If they are codes, pass them as a "
                'category, as with .astype("category"), or as words such as "site 7": text that '
                "holds only digits is read as numbers.",
            )


def _may_be_codes(number: Number) -> bool:
    values = number.ascending
    count = 1 + np.count_nonzero(np.diff(values))
    is_few = _FEWEST_CODES <= count <= len(values) / _FEWEST_CODE_ROWS
    return bool(is_few and (values == values.round()).all())


def _one_row_a_cluster(excerpt: Excerpt, number: Number) -> np.ndarray:
    """Rows of one cluster with one value share their noise, so only the first of them counts."""
    if not excerpt.sample.design.has_clusters:
        return np.arange(len(number.values))
    codes = np.unique(number.values, return_inverse=True)[1]
    pairs = excerpt.cluster[number.present] * (codes.max() + 1) + codes
    return np.unique(pairs, return_index=True)[1]


def _jumps(values: np.ndarray, codes: np.ndarray, target: np.ndarray) -> float:
    """A z-score for the target's means being off their neighbours' line; 0 if they are smooth."""
    counts = np.bincount(codes)
    means = np.bincount(codes, target) / counts
    squares = np.bincount(codes, (target - means[codes]) ** 2)
    kept = counts >= _FEWEST_CODE_ROWS
    if np.count_nonzero(kept) < _FEWEST_CODES or squares.sum() < 1e-12:
        return 0.0
    values = values[kept]
    counts = counts[kept]
    means = means[kept]
    squares = squares[kept]
    three = np.ones(3)
    # A local variance alone is noisy, and the common one is too small where the outcome is wild.
    local = np.convolve(squares, three, "valid") / np.convolve(counts - 1, three, "valid")
    variance = np.maximum(local, squares.sum() / (counts - 1).sum())
    right = (values[1:-1] - values[:-2]) / (values[2:] - values[:-2])
    left = 1 - right
    off = means[1:-1] - left * means[:-2] - right * means[2:]
    noise = variance * (1 / counts[1:-1] + left**2 / counts[:-2] + right**2 / counts[2:])
    if np.mean(off**2 / (1 + left**2 + right**2)) < _LEAST_ROUGHNESS * means.var():
        return 0.0
    capped = np.minimum(off**2 / noise, _CAP)
    return float((capped.mean() - _NULL_MEAN) / _NULL_DEVIATION * np.sqrt(len(off)))
