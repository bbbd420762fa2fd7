"""Boosted trees, for the rules and deep interactions that no term of the ridge regression fits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kcmc_jax.learners.default.boosting import Boosters, Ensemble
from kcmc_jax.learners.default.task import Task
from kcmc_jax.support.threads import chunks, parallel_map

_SIZES = (12, 22, 35, 55, 80, 120, 180)
# A larger ensemble must lower the held-out loss by this share.
_LEAST_GAIN = 1.5e-3
# A quick probe, of so many trees on top of the ridge fit or alone, decides whether to grow them.
_PROBE_SIZES = (12, 30)
_PROBE_ROWS = 600
_LEAST_SIGNIFICANCE = 2.0
_BINS = 128
_MOST_INPUTS = 20
# A working response is cut here, since it is unbounded where a fitted probability is near 0 or 1.
_LONGEST_STEP = 8.0
# Folds are grown together, which shares the cost of Python, until they hold this many inputs.
_BATCH_CELLS = 700_000
# On many rows each tree looks for its splits in a part of them, of at least this size.
PART_ROWS = 20_000
_MOST_PARTS = 4


class Bins:
    """Each input's rank, coarsely, which spares every fit the sorting."""

    def __init__(self, values: np.ndarray) -> None:
        levels = np.arange(_BINS) / _BINS
        self.edges = [np.unique(np.quantile(x, levels, method="lower")) for x in values.T]

    def __call__(self, task: Task) -> Task:
        bins = np.empty(task.inputs.shape, np.uint8, order="F")
        for j, edges in enumerate(self.edges):
            bins[:, j] = np.searchsorted(edges, task.inputs[:, j])
        return replace(task, inputs=bins)


@dataclass(frozen=True)
class FoldTrees:
    """One fold's trees, which read some of the binned inputs and then the arm."""

    columns: np.ndarray
    ensemble: Ensemble

    def predict(self, rows: Task) -> np.ndarray:
        """What the trees add under every arm, of shape (n, K)."""
        bins = _tree_inputs(rows, self.columns)
        predictor = np.empty((len(rows), rows.arm_count))
        for arm in range(rows.arm_count):
            bins[-1] = arm
            predictor[:, arm] = self.ensemble.predict(bins)
        return predictor


class Base(NamedTuple):
    """A fit that trees are added to."""

    held_out: np.ndarray  # (n,) at each row's own arm
    by_fold: np.ndarray  # (folds, n)


class GrowingTrees:
    """Trees on a binned task, without each fold in turn: on the target, or what a base leaves."""

    def __init__(
        self, task: Task, fold_of: np.ndarray, folds: int, base: Base | None, used: list[int]
    ) -> None:
        self.task = task
        self.fold_of = fold_of
        self.base = base
        self.columns = [_strongest(task, fold_of != fold, used) for fold in range(folds)]
        self.parts = min(max(len(task) // PART_ROWS, 1), _MOST_PARTS)
        size = self.parts * _BATCH_CELLS // (len(task) * (len(self.columns[0]) + 1))
        self.batches = [self._boosters(batch) for batch in chunks(np.arange(folds), size)]

    def grow(self, size: int) -> np.ndarray:
        """Grow each fold's trees to this many, and return the held-out predictor (n,)."""
        parallel_map(lambda batch: batch.grow(size), self.batches)
        added = np.zeros(len(self.task))
        for fold, own in enumerate(x for batch in self.batches for x in batch.predictor):
            np.copyto(added, own, where=self.fold_of == fold)
        return added if self.base is None else self.base.held_out + added

    def best_size(self) -> int:
        """The size at which the held-out loss stops falling."""
        best, least = 0, np.inf
        for size in _SIZES:
            if (loss := self.task.loss(self.grow(size))) > (1 - _LEAST_GAIN) * least:
                break
            best, least = size, loss
        return best

    def of_size(self, size: int) -> list[FoldTrees]:
        self.grow(size)
        ensembles = [each for batch in self.batches for each in batch.ensembles(size)]
        return list(map(FoldTrees, self.columns, ensembles))

    def _boosters(self, folds: np.ndarray) -> Boosters:
        task = self.task
        is_plain = self.base is None and task.exposure is None
        target = np.tile(task.target.astype(float), (len(folds), 1))
        weight = task.weight * (self.fold_of != folds[:, None])
        for line, fold in enumerate(() if is_plain else folds):
            rows = self.fold_of != fold
            # With no base it is the baseline hazard, which the exposure holds.
            predictor = np.zeros(len(task)) if self.base is None else self.base.by_fold[fold]
            slope, curvature = (x[rows] for x in task.derivatives(predictor))
            longest = _LONGEST_STEP if task.binary else np.inf
            target[line, rows] = np.clip(slope / curvature, -longest, longest)
            weight[line, rows] = curvature
        bins = np.array([_tree_inputs(task, self.columns[fold]) for fold in folds])
        return Boosters(bins, target, weight, is_plain and task.binary, self.parts)


def probed_folds(fold_of: np.ndarray, folds: int) -> int:
    """How many of the first folds hold enough rows for a probe."""
    rows = np.cumsum(np.bincount(fold_of, minlength=folds))
    return min(int(np.searchsorted(rows, _PROBE_ROWS)) + 1, folds // 2)


def is_promising(probe: GrowingTrees, ridge: np.ndarray) -> bool:
    """Whether, on its folds, a step from the held-out `ridge` toward the trees clearly gains."""
    step = probe.grow(_PROBE_SIZES[probe.base is None]) - ridge
    gain = (probe.task.derivatives(ridge)[0] * step)[probe.fold_of < len(probe.columns)]
    return bool(gain.sum() > _LEAST_SIGNIFICANCE * np.linalg.norm(gain))


def _tree_inputs(task: Task, columns: np.ndarray) -> np.ndarray:
    return np.vstack([task.inputs.T[columns], task.arm.astype(np.uint8)])


def _strongest(task: Task, training: np.ndarray, used: list[int]) -> np.ndarray:
    """The inputs that the ridge fit `used`, and then those most correlated with the target."""
    if task.inputs.shape[1] <= _MOST_INPUTS:
        return np.arange(task.inputs.shape[1])
    x, target = task.inputs[training], task.target[training]
    strength = np.abs((target - target.mean()) @ x) / np.maximum(x.std(axis=0), 1e-9)
    strength[used] = np.inf
    return np.sort(np.argsort(-strength, kind="stable")[:_MOST_INPUTS])
