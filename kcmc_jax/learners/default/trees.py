"""Boosted trees, for the rules and deep interactions that no term of the ridge regression fits."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from kcmc_jax.learners.default.task import Task
from kcmc_jax.support.threads import SCIKIT_LEARN

_SIZES = (12, 35, 80, 180)
# A quick probe, of so many trees on top of the ridge fit or alone, decides whether to grow them.
_PROBE_SIZES = (12, 30)
_PROBE_ROWS = 600
_LEAST_SIGNIFICANCE = 2.0
_BINS = 128
_LEAVES = 8
_RATE = 0.2
_MOST_INPUTS = 20
# A larger ensemble must lower the held-out loss by this share.
_LEAST_GAIN = 3e-3
# A working response is cut here, since it is unbounded where a fitted probability is near 0 or 1.
_LONGEST_STEP = 8.0


class Bins:
    """Each input's rank, coarsely, which spares every fit the sorting."""

    def __init__(self, values: np.ndarray) -> None:
        levels = np.arange(_BINS) / _BINS
        self.edges = [np.unique(np.quantile(x, levels, method="lower")) for x in values.T]

    def __call__(self, task: Task) -> Task:
        bins = np.empty(task.inputs.shape, np.uint8)
        for j, edges in enumerate(self.edges):
            bins[:, j] = np.searchsorted(edges, task.inputs[:, j])
        return replace(task, inputs=bins)


class Booster:
    """Trees fitted to one fold's training rows: to the target, or to what a `base` fit leaves."""

    def __init__(self, training: Task, base: np.ndarray | None, used: list[int]) -> None:
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        if base is None and training.exposure is not None:
            base = np.zeros(len(training))  # the baseline hazard, which the exposure holds
        self.is_classifier = training.binary and base is None
        kind = (
            HistGradientBoostingClassifier if self.is_classifier else HistGradientBoostingRegressor
        )
        self.columns = _strongest(training, used)
        self.x = np.column_stack([training.inputs[:, self.columns], training.arm])
        self.target = training.target
        self.weight = training.weight
        if base is not None:
            slope, self.weight = training.derivatives(base)
            self.target = slope / self.weight
            if training.binary:
                self.target = np.clip(self.target, -_LONGEST_STEP, _LONGEST_STEP)
        self.model: Any = kind(
            learning_rate=_RATE,
            max_leaf_nodes=_LEAVES,
            l2_regularization=2.0,
            early_stopping=False,
            warm_start=True,
            random_state=0,
        )

    def grown(self, trees: int) -> Self:
        """A copy with this many trees in all."""
        booster = copy.copy(self)
        weight = self.weight if np.ptp(self.weight) else None
        with SCIKIT_LEARN:
            booster.model = copy.deepcopy(self.model).set_params(max_iter=trees)
            booster.model.fit(self.x, self.target, sample_weight=weight)
        return booster

    def predict(self, rows: Task) -> np.ndarray:
        """What the trees add under every arm, of shape (n, K)."""
        if not len(rows):
            return np.empty((0, rows.arm_count))
        predict = self.model.decision_function if self.is_classifier else self.model.predict
        arms = (np.full(len(rows), arm) for arm in range(rows.arm_count))
        x = rows.inputs[:, self.columns]
        with SCIKIT_LEARN:
            return np.column_stack([predict(np.column_stack([x, arm])) for arm in arms])


# A booster, the rows that it holds out, and the predictor there to which its trees are added.
Fold = tuple[Booster, Task, np.ndarray | float]
# Each fold's booster, and its held-out predictor (rows, K).
Grown = tuple[list[Booster], list[np.ndarray]]


def is_promising(folds: list[Fold], ridge: list[np.ndarray], alone: bool) -> bool:
    """Whether, on the first folds, a step from the `ridge` fit toward the trees clearly gains."""
    rows = np.cumsum([len(held_out) for _, held_out, _ in folds])
    count = min(int(np.searchsorted(rows, _PROBE_ROWS)) + 1, len(folds) // 2)
    gains = []
    probes = grow(folds[:count], _PROBE_SIZES[alone])[1]
    for (_, held_out, _), ours, base in zip(folds, probes, ridge, strict=False):
        gains.append(held_out.derivatives(held_out.at_arm(base))[0] * held_out.at_arm(ours - base))
    gain = np.concatenate(gains)
    return bool(gain.sum() > _LEAST_SIGNIFICANCE * np.linalg.norm(gain))


def choose_size(folds: list[Fold]) -> tuple[int, Grown]:
    """The size at which the held-out loss stops falling, and the trees of that size."""
    best: tuple[int, Grown] = 0, ([], [])
    least = np.inf
    for size in _SIZES:
        boosters, predictors = grow(folds, size)
        pairs = zip((rows for _, rows, _ in folds), predictors, strict=True)
        loss = sum(rows.weight @ rows.losses(rows.at_arm(x)) for rows, x in pairs)
        if loss > (1 - _LEAST_GAIN) * least:
            break
        best = (size, (boosters, predictors))
        least = loss
        folds = [(booster, *fold[1:]) for booster, fold in zip(boosters, folds, strict=True)]
    return best


def grow(folds: list[Fold], size: int) -> Grown:
    """Grow each fold's booster to this many trees."""
    boosters = [booster.grown(size) for booster, _, _ in folds]
    pairs = zip(boosters, folds, strict=True)
    return boosters, [base + booster.predict(rows) for booster, (_, rows, base) in pairs]


def _strongest(training: Task, used: list[int]) -> np.ndarray:
    """The inputs that the ridge fit `used`, and then those most correlated with the target."""
    deviation = training.target - training.target.mean()
    x = training.inputs
    strength = np.abs(deviation @ x) / np.maximum(x.std(axis=0), 1e-9)
    strength[used] = np.inf
    return np.sort(np.argsort(-strength, kind="stable")[:_MOST_INPUTS])
