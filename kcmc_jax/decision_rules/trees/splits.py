"""The ways in which a tree may split each covariate."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from kcmc_jax.decision_rules.trees.policy import Condition
from kcmc_jax.decision_rules.trees.search import Binned
from kcmc_jax.tables.encoder import Covariate
from kcmc_jax.tables.notation import round_numbers

THRESHOLDS = 63
# Up to this many categories, gaps included, every division into two groups is tried.
MOST_EXACT_CATEGORIES = 10
# More are ranked by how much one action is predicted to beat another, for each pair of the best
# few actions, and each ranking is cut in so many places.
_RANKED_ACTIONS = 5
_CUTS = 32
_FLOAT32_ROUNDING = 2.0**-23


@dataclass(frozen=True)
class Splits:
    """The candidates for one covariate: as a search sees them, and as a policy asks them."""

    binned: Binned
    covariate: Covariate
    thresholds: np.ndarray  # between the bins of a number; the bin of any gaps comes last
    is_exhaustive: bool

    def condition(self, split: int, rows: np.ndarray) -> Condition:
        """A split of these rows. A category or gap that none of them has joins the larger side."""
        left = self.binned.sides[split].copy()
        counts = np.bincount(self.binned.codes[rows], minlength=len(left))
        unseen = counts == 0
        covariate = self.covariate
        present = len(left) - covariate.has_gaps
        if covariate.categories is None:
            unseen[:present] = False
        left[unseen] = counts[left].sum() >= counts[~left].sum()
        if_missing = bool(covariate.has_gaps and left[-1])
        if covariate.categories is not None:
            chosen = tuple(covariate.categories[k] for k in np.flatnonzero(left[:present]))
            return Condition(covariate, categories=chosen, if_missing=if_missing)
        below = int(left[:present].sum())
        threshold = float(self.thresholds[below - 1]) if below < present else None
        return Condition(covariate, threshold=threshold, if_missing=if_missing)


def splits_of(covariate: Covariate, values: np.ndarray, predicted: np.ndarray) -> Splits:
    """From what `Covariate.read` gives, and each row's `predicted` gain from each action."""
    missing = np.isnan(values)
    if covariate.categories is None:
        thresholds = thresholds_of(values[~missing])
        codes = np.where(missing, len(thresholds) + 1, np.searchsorted(thresholds, values))
        sides = _ordered_sides(len(thresholds) + 1, covariate.has_gaps)
        return Splits(Binned(codes, sides), covariate, thresholds, is_exhaustive=True)
    codes = np.where(missing, len(covariate.categories), values).astype(int)
    counts = np.bincount(codes, minlength=len(covariate.categories) + covariate.has_gaps)
    is_exhaustive = np.count_nonzero(counts) <= MOST_EXACT_CATEGORIES
    sides = _all_divisions(counts) if is_exhaustive else _ranked_divisions(codes, counts, predicted)
    return Splits(Binned(codes, sides), covariate, np.empty(0), bool(is_exhaustive))


def thresholds_of(values: np.ndarray, count: int = THRESHOLDS) -> np.ndarray:
    """Round numbers at about even steps through the values, or between all of a few."""
    distinct, repeats = np.unique(values, return_counts=True)
    edges = np.arange(len(distinct))
    if len(distinct) > count + 1:
        # A value that many rows share takes one step at most, so that it costs no thresholds.
        reached = np.cumsum(np.minimum(repeats, _level(repeats, count)))
        steps = np.searchsorted(reached, reached[-1] * np.arange(1, count) / count)
        edges = np.unique(np.r_[0, steps, len(distinct) - 1])
    return np.array([_threshold(distinct[low : high + 1]) for low, high in pairwise(edges)])


def _threshold(values: np.ndarray) -> float:
    """The roundest number from the first of some rising values up to, but not including, the last.

    It is never just below a value. A 0.4 held in float32 is a little more than 0.4, and would fall
    on the side opposite to that which the printed rule gives it.
    """
    for candidate in round_numbers(values[0], values[-1]):
        above = values[np.searchsorted(values, candidate, side="right")]
        if above - candidate > min(_FLOAT32_ROUNDING * abs(candidate), 0.5):
            return candidate
    return float(values[0])


def _level(repeats: np.ndarray, count: int) -> float:
    """The limit on the repeats at which their sum is `count` times that limit."""
    largest = np.sort(repeats)[::-1][:count]
    rest = repeats.sum() - np.cumsum(largest) + largest
    return float(np.min(rest / (count - np.arange(count))))


def _ordered_sides(bins: int, has_gaps: bool) -> np.ndarray:
    """Up to each threshold. The gaps go to either side of it, or stand alone."""
    below = np.tri(bins, dtype=bool)
    if not has_gaps:
        return below[:-1]
    gaps_right = np.column_stack([below, np.zeros(bins, bool)])
    gaps_left = np.column_stack([below, np.ones(bins, bool)])[:-1]
    return np.vstack([gaps_right, gaps_left])


def _all_divisions(counts: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(counts)
    subsets = np.arange(1, 2 ** (len(seen) - 1))
    sides = np.zeros((len(subsets), len(counts)), bool)
    sides[:, seen] = (subsets[:, None] >> np.arange(len(seen))) & 1
    return sides


def _ranked_divisions(codes: np.ndarray, counts: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """A ranking by the scores themselves would mostly sort the categories by their noise."""
    categories = np.arange(len(counts))
    sides = [categories == alone for alone in np.argsort(-counts, kind="stable")[:_CUTS]]
    best = np.argsort(-predicted.mean(axis=0), kind="stable")[:_RANKED_ACTIONS]
    for first, second in combinations(best, 2):
        advantage = np.bincount(codes, predicted[:, first] - predicted[:, second], len(counts))
        ranks = np.argsort(np.argsort(advantage / np.maximum(counts, 1), kind="stable"))
        sides += [ranks <= cut for cut in thresholds_of(1.0 * ranks[codes], _CUTS)]
    return np.unique(sides, axis=0)
