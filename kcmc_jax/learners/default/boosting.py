"""Gradient boosting on binned inputs, for several folds at once.

The trees are those of scikit-learn's `HistGradientBoosting`, against which they are tested. Its own
cannot be grown on two threads, and on a few thousand rows it spends most of its time in Python.
LightGBM and XGBoost need a system library that pip does not install.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import expit, logit

from kcmc_jax.support.normal import even_draws

LEAVES = 8
RATE = 0.2
RIDGE = 2.0  # on a leaf's value
FEWEST_LEAF_ROWS = 20
_NO_CUT = 255  # no bin lies above it
_CHUNK_CELLS = 200_000

_Membership = tuple[np.ndarray, csc_array]


class Split(NamedTuple):
    """In each of several trees, the rows of a leaf whose bin in a column is above a cut."""

    leaf: np.ndarray
    column: np.ndarray
    cut: np.ndarray


@dataclass(frozen=True)
class Ensemble:
    """One fold's trees. The k-th split of a tree sends its rows to the new leaf k, from 1."""

    start: float
    splits: list[Split]
    values: np.ndarray  # (trees, leaves)

    def predict(self, bins: np.ndarray) -> np.ndarray:
        """The predictor on binned inputs of shape (d, n)."""
        predictor = np.empty(bins.shape[1])
        size = _CHUNK_CELLS // len(self.values)
        for first in range(0, len(predictor), size):
            part = bins[:, first : first + size]
            leaf = np.zeros((len(self.values), part.shape[1]), np.uint8)
            for new, split in enumerate(self.splits, start=1):
                _divide(leaf, part[split.column], split, new)
            predictor[first : first + size] = self.values.take(_cells(leaf)).sum(axis=0)
        return self.start + predictor


class Boosters:
    """The growing trees of F folds, each with its own `bins` (F, d, n) of the same rows.

    A fold learns from its rows of positive `weight` (F, n). Its `predictor` is kept up on all rows.
    Each tree chooses its splits on the next of some `parts` of the rows, and its values on all.
    """

    def __init__(
        self,
        bins: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
        logistic: bool,
        parts: int = 1,
    ) -> None:
        self.bins = bins
        self.target = target
        self.weight = weight
        self.logistic = logistic
        mean = np.sum(weight * target, axis=1) / weight.sum(axis=1)
        self.start = logit(np.clip(mean, 1e-15, 1 - 1e-15)) if logistic else mean
        self.predictor = np.repeat(self.start[:, None], weight.shape[1], axis=1)
        part_of = (even_draws(weight.shape[1]) * parts).astype(int)
        self._splitters = [
            _Splitter(bins, weight > 0, np.flatnonzero(part_of == part)) for part in range(parts)
        ]
        self._splits: list[list[Split]] = []
        self._values: list[np.ndarray] = []

    def grow(self, trees: int) -> None:
        """Add trees until each fold has this many."""
        while len(self._values) < trees:
            self._add_tree()

    def ensembles(self, trees: int) -> list[Ensemble]:
        """Each fold's first trees."""
        splits = np.array(self._splits[:trees]).transpose(3, 1, 2, 0)
        values = np.stack(self._values[:trees], axis=1)
        return [
            Ensemble(start, [Split(*parts) for parts in own], leaves)
            for start, own, leaves in zip(self.start, splits, values, strict=True)
        ]

    def _add_tree(self) -> None:
        mean = expit(self.predictor) if self.logistic else self.predictor
        slope = self.weight * (self.target - mean)
        curvature = self.weight * mean * (1 - mean) if self.logistic else self.weight
        splits = self._splitters[len(self._splits) % len(self._splitters)].choose(slope, curvature)
        fold = np.arange(len(self.bins))
        leaf = np.zeros(slope.shape, np.uint8)
        for new, split in enumerate(splits, start=1):
            _divide(leaf, self.bins[fold, split.column], split, new)
        cell = _cells(leaf)
        slope, curvature = (
            np.bincount(cell.ravel(), x.ravel(), len(fold) * LEAVES) for x in (slope, curvature)
        )
        values = RATE * slope / (curvature + RIDGE)
        self.predictor += values.take(cell)
        self._splits.append(splits)
        self._values.append(values.reshape(-1, LEAVES))


class _Splitter:
    """The search for a tree's splits in each fold, on those of some `rows` that it may train on."""

    def __init__(self, bins: np.ndarray, training: np.ndarray, rows: np.ndarray) -> None:
        self.rows = rows
        self.bins = bins.take(rows, axis=2)
        self.training = training.take(rows, axis=1)
        self._histograms = _Histograms(self.bins)
        self._root = self._histograms.membership(self.training)

    def choose(self, slope: np.ndarray, curvature: np.ndarray) -> list[Split]:
        """Split the leaf that gains most, again and again, by the log likelihood's derivatives."""
        histograms = self._histograms
        terms = np.ones((*self.training.shape, 3))  # the last counts the rows
        terms[..., 0], terms[..., 1] = (x.take(self.rows, axis=1) for x in (slope, curvature))
        fold = np.arange(len(self.bins))
        leaf = np.zeros(self.training.shape, np.uint8)
        below = np.empty((len(fold), LEAVES, 3, histograms.width))
        gain = np.zeros((len(fold), LEAVES), np.float32)
        best = np.zeros(gain.shape, int)

        def examine(leaves: np.ndarray | int, sums: np.ndarray) -> None:
            below[fold, leaves] = sums
            gain[fold, leaves], best[fold, leaves] = _best_cuts(sums)

        examine(0, histograms.below(self._root, terms))
        splits = []
        for new in range(1, LEAVES):
            old = gain.argmax(axis=1)
            at, gains = best[fold, old], gain[fold, old] > 0
            cut = np.where(gains, histograms.bin[fold, at], _NO_CUT)
            splits.append(Split(*np.array([old, histograms.column[fold, at], cut], np.uint8)))
            if new == LEAVES - 1:
                break
            _divide(leaf, self.bins[fold, splits[-1].column], splits[-1], new)
            # The smaller part is summed, and the larger is what it leaves.
            whole = below[fold, old]
            few_stay = gains & (whole[fold, 2, at] < whole[:, 2, -1] / 2)
            smaller, larger = np.where(few_stay, old, new), np.where(few_stay, new, old)
            rows = (leaf == smaller.astype(np.uint8)[:, None]) & self.training
            sums = histograms.below(histograms.membership(rows), terms)
            examine(np.array([larger, smaller]), np.array([whole - sums, sums]))
        return splits


class _Histograms:
    """Sums over the rows at or below each bin. A fold's columns lie end to end in `width` cells."""

    def __init__(self, bins: np.ndarray) -> None:
        folds, columns, rows = bins.shape
        counts = bins.max(axis=2).astype(int) + 1
        self.width = int(counts.sum(axis=1).max())
        counts[:, -1] += self.width - counts.sum(axis=1)
        first = counts.cumsum(axis=1) - counts
        self.column = np.array([np.repeat(np.arange(columns), each) for each in counts])
        self.bin = np.arange(self.width) - np.take_along_axis(first, self.column, axis=1)
        first += self.width * np.arange(folds)[:, None]
        cells = bins + first[:, :, None].astype(np.int32)
        self._cells = cells.transpose(0, 2, 1).reshape(folds * rows, columns).copy()
        self._ones = np.ones(cells.size)
        self._earlier_columns = self.column[:, None].astype(float)

    def membership(self, rows: np.ndarray) -> _Membership:
        """The marked rows (F, n), and the cells that each is in."""
        index = np.flatnonzero(rows)
        cells = self._cells.take(index, axis=0)
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        shape = len(rows) * self.width, len(index)
        return index, csc_array((self._ones[: cells.size], cells.ravel(), starts), shape)

    def below(self, membership: _Membership, terms: np.ndarray) -> np.ndarray:
        """(F, 3, width) the sums of the `terms` (F, n, 3) over those rows."""
        index, matrix = membership
        sums = matrix @ terms.reshape(-1, 3).take(index, axis=0)
        sums = sums.reshape(-1, self.width, 3).transpose(0, 2, 1)
        running = np.cumsum(sums, axis=2, out=np.empty(sums.shape))
        # Each column holds every row once, so the running sum passes the total once in each.
        running -= self._earlier_columns * (running[:, :, -1:] / self._cells.shape[1])
        return running


def _best_cuts(below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each leaf's sums (..., 3, width), the most that a cut gains, and its first such cell."""
    below = np.moveaxis(below, -2, 0)
    above = below[..., -1:] - below
    score = below[0] ** 2 / (below[1] + RIDGE) + above[0] ** 2 / (above[1] + RIDGE)
    # In single precision, cuts that are equally good stay so in spite of rounding.
    gain = (score - score[..., -1:]).astype(np.float32)
    gain *= np.minimum(below[2], above[2]) >= FEWEST_LEAF_ROWS
    return gain.max(axis=-1), gain.argmax(axis=-1)


def _divide(leaf: np.ndarray, bins: np.ndarray, split: Split, new: int) -> None:
    """In each tree, a line of `leaf`, move the rows that the split picks to a new leaf."""
    picked = (leaf == split.leaf[:, None]) & (bins > split.cut[:, None])
    leaf += picked.view(np.uint8) * (new - split.leaf)[:, None]


def _cells(leaf: np.ndarray) -> np.ndarray:
    """The position of each row's leaf among those of all the trees."""
    return leaf + LEAVES * np.arange(len(leaf))[:, None]
