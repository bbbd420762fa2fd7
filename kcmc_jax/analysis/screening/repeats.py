"""Several rows for one person, as in stacked imputations or repeated measurements.

Rows that agree in some columns by chance differ in their treatment about as often as rows that
nearly agree. Rows of one person do not. Many sets of columns are tried, as any may be imputed.
"""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.screening.dependence import MOST_CHANCE
from kcmc_jax.analysis.screening.excerpt import Excerpt, fingerprints, run_starts
from kcmc_jax.support.streams import Stream
from kcmc_jax.support.warning import Doubt

# Where this share of the rows repeat another, a standard error is about a tenth too small.
_LEAST_SHARE = 0.1
# Covariates with any overlap do not make ties this much more alike than their neighbours.
_MOST_DISAGREEMENT = 0.25
# Where fewer ties would be expected to differ, chance could make them all agree.
_FEWEST_CHANGES = 25
_SINGLE_COLUMNS = 4
_RANDOM_SETS = 8
_MOST_IN_A_SET = 12
_FEWEST_FILLERS = 15


def repeat_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    if not (any(_are_repeats(excerpt, *x) for x in _trials(excerpt)) or _is_stacked(excerpt)):
        return
    remedy = "Pass each person's ID as cluster="
    if excerpt.sample.design.has_clusters:
        remedy = "They lie in different clusters, so pass as cluster= an ID that they share"
    yield Doubt(
        "repeated_rows",
        "Many rows repeat another in all or most of their values, far more often than chance "
        "allows, as with several rows for one person or stacked imputations. They were counted "
        f"as independent, so the intervals are too narrow. {remedy}, or pass imputations as a "
        "list of tables.",
    )


def filler_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    """One row many times over among rows that differ, as where blank rows were filled with 0."""
    x = excerpt.covariates[:_MOST_IN_A_SET]
    key = fingerprints(x, np.zeros(len(x)))
    keys, counts = np.unique(key, return_counts=True)
    if (
        counts.max() < _FEWEST_FILLERS
        or np.count_nonzero(counts == 1) < (len(key) - counts.max()) / 2
    ):
        return
    heap = key == keys[counts.argmax()]
    row = heap.argmax()
    agrees = (excerpt.action == excerpt.action[row]) & (excerpt.outcome == excerpt.outcome[row])
    if heap.all() or not agrees[heap].all() or np.ptp(excerpt.covariates[:, heap], axis=1).any():
        return
    units = excerpt.count_units(heap)
    if units >= _FEWEST_FILLERS and agrees[~heap].mean() ** units < MOST_CHANCE:
        yield Doubt(
            "repeated_rows",
            f"One row makes up {100 * heap.mean():.2g}% of the table: its covariates, treatment "
            f"and outcome, which is {excerpt.sample.outcome.values[excerpt.rows[row]]:.12g}, "
            "recur exactly. If these are blank rows that were filled in, remove them.",
        )


def _is_stacked(excerpt: Excerpt) -> bool:
    """Whether the counts of equal rows share a factor, which shows even among chance ties."""
    sample = excerpt.sample
    if sample.design.has_clusters or len(np.unique(excerpt.outcome)) > 0.99 * len(excerpt):
        return False
    columns = [*sample.data.covariates.T, sample.data.action, sample.outcome.standard]
    counts = np.unique(fingerprints(columns, np.zeros(len(columns))), return_counts=True)[1]
    return bool(len(counts) >= _FEWEST_CHANGES and np.gcd.reduce(counts) > 1)


def _trials(excerpt: Excerpt) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Keys to match rows by, the values that copies would share, and how often others differ."""
    x = excerpt.covariates
    y = excerpt.outcome
    given = excerpt.sample.data.logging_prob
    # A logging policy that nearly always takes one action makes equal rows agree by itself.
    differing = 1 - given.mean() if given is not None and excerpt.has_arms else 1.0
    columns = np.vstack([x, y])
    slopes = columns @ excerpt.treatment / len(excerpt)
    for chosen in _column_sets(excerpt):
        yield fingerprints(columns[chosen], slopes[chosen]), excerpt.action, differing
    # Copies within one arm, as from matching with replacement, show only in the outcome.
    yield fingerprints(x, x @ y / len(excerpt)), y, 1.0


def _column_sets(excerpt: Excerpt) -> list[list[int]]:
    """Positions among the encoded covariates, after which comes the outcome."""
    owners = excerpt.sample.data.encoder.owners
    outcome = len(owners)
    covariates = list(range(outcome))
    richest = sorted(excerpt.numbers, key=lambda x: -np.count_nonzero(np.diff(x.ascending)))
    sets = [[*covariates, outcome], covariates, [outcome]]
    for number in richest[:_SINGLE_COLUMNS]:
        sets += [[number.column], [x for x in sets[0] if x != number.column]]
    rng = Stream.SCREENED_ROWS.generator(0, 2)
    names = np.unique(owners)
    for _ in range(_RANDOM_SETS):
        chosen = rng.permutation(names)[: min(2 * len(names) // 3, _MOST_IN_A_SET)]
        sets.append([*np.flatnonzero(np.isin(owners, chosen)).tolist(), outcome])
    return [list(each) for each in dict.fromkeys(map(tuple, sets))]


def _are_repeats(excerpt: Excerpt, key: np.ndarray, shared: np.ndarray, differing: float) -> bool:
    # A repeat shows only if the row that it repeats was drawn too.
    fewest = max(_LEAST_SHARE * excerpt.share * len(excerpt), _FEWEST_CHANGES)
    if np.count_nonzero(np.diff(np.sort(key)) == 0) < fewest:
        return False
    order = np.argsort(key)
    key = key[order]
    shared = shared[order]
    pairs = np.flatnonzero((np.diff(key) == 0) & (np.diff(excerpt.cluster[order]) != 0))
    if len(pairs) < fewest:
        return False
    # One pair stands for each tie, or a heap of zeros that are all controls would outvote the rest.
    pairs = pairs[run_starts(key[pairs])]
    among_ties = np.count_nonzero(shared[pairs] != shared[pairs + 1])
    # Only rows with ties are compared, since those may differ from the others in every way.
    between = np.count_nonzero(shared[pairs[:-1] + 1] != shared[pairs[1:]])
    expected = min(float(between), differing * len(pairs))
    return bool(expected >= _FEWEST_CHANGES and among_ties < _MOST_DISAGREEMENT * expected)
