"""The members of the stack, each fitted without every fold in turn."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.learner import trees
from kcmc_jax.analysis.nuisance.learner.ridge import Posterior, fit_coefficients
from kcmc_jax.analysis.nuisance.learner.task import Task
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, parallel_map

BOOSTED, TREES = "selected terms plus boosted trees", "boosted trees"
_CHUNK_CELLS = 500_000

# From any rows, and the fold that each belongs to, to their (rows, K) predictor.
Predict = Callable[[Task, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Member:
    """A learner's held-out predictor on the task's own rows, and the way to that of others."""

    predictor: np.ndarray
    predict: Predict


class RidgeFolds:
    """A ridge regression with fixed terms and penalties."""

    def __init__(self, task: Task, fit: Posterior, rows: np.ndarray) -> None:
        self.task, self.model, self.start, self.rows = task, fit.model, fit.coefficients, rows
        self.training = task.take(rows)
        self.design = (
            fit.design if len(rows) == len(fit.design) else fit.model.design(self.training)
        )
        self.in_sample: list[np.ndarray] = []  # the last split's predictors on its training rows

    def fit(self, folds: Folds) -> Member:
        penalty = self.model.penalty(self.task)

        def fit_fold(fold: int) -> tuple[np.ndarray, np.ndarray]:
            kept = folds.of_row[self.rows] != fold
            training, design = self.training.take(kept), self.design[kept]
            beta = fit_coefficients(training, design, penalty, self.start)
            return beta, training.offset + design @ beta

        found = parallel_map(fit_fold, range(folds.count), len(self.rows) >= FEWEST_SHARED_ROWS)
        self.in_sample = [predictor for _, predictor in found]
        fits = [partial(self.model.predict, coefficients=beta) for beta, _ in found]
        predict = partial(_by_fold, fits, len(penalty))
        return Member(predict(self.task, folds.of_row), predict)


class BoostingFolds:
    """Trees on top of the ridge fit, and trees alone. The first split sizes each, or drops it."""

    def __init__(self, task: Task, selected: Posterior, base: RidgeFolds) -> None:
        self.bins = trees.Bins(task.inputs)
        self.task, self.base, self.used = self.bins(task), base, selected.model.inputs_used
        self.sizes: dict[str, int] = {}

    def fit(self, folds: Folds, ridge: Member) -> dict[str, Member]:
        members, by_fold = {}, [ridge.predictor[folds.of_row == k] for k in range(folds.count)]
        for name in (name for name in (BOOSTED, TREES) if self.sizes.get(name) != 0):
            base = ridge if name == BOOSTED else None
            parts = self._parts(folds, base)
            if name in self.sizes:
                boosters, held_out = trees.grow(parts, self.sizes[name])
            elif trees.is_promising(parts, by_fold, name == TREES):
                self.sizes[name], (boosters, held_out) = trees.choose_size(parts)
            else:
                self.sizes[name] = 0
                continue
            predictor = np.empty_like(ridge.predictor)
            for fold, values in enumerate(held_out):
                predictor[folds.of_row == fold] = values
            members[name] = Member(predictor, partial(_with_trees, self.bins, boosters, base))
        return members

    def drop(self, names: Iterable[str]) -> None:
        self.sizes |= dict.fromkeys(names, 0)

    def _parts(self, folds: Folds, base: Member | None) -> list[trees.Fold]:
        parts: list[trees.Fold] = []
        for fold, in_sample in enumerate(self.base.in_sample):
            held_out = folds.of_row == fold
            training = self.task.take(self.base.rows[~held_out[self.base.rows]])
            booster = trees.Booster(training, None if base is None else in_sample, self.used)
            start = 0.0 if base is None else base.predictor[held_out]
            parts.append((booster, self.task.take(held_out), start))
        return parts


def _with_trees(
    bins: trees.Bins,
    boosters: list[trees.Booster],
    base: Member | None,
    task: Task,
    fold_of: np.ndarray,
) -> np.ndarray:
    added = _by_fold([each.predict for each in boosters], len(bins.edges), bins(task), fold_of)
    return added if base is None else added + base.predict(task, fold_of)


def _by_fold(
    fits: Sequence[Callable[[Task], np.ndarray]], width: int, task: Task, fold_of: np.ndarray
) -> np.ndarray:
    """Predict each row by the fit of its fold, in chunks that suit a design of this width."""
    predictor, size = np.empty((len(task), task.arm_count)), max(_CHUNK_CELLS // width, 1)

    def predict(fold: int) -> None:
        held_out = np.flatnonzero(fold_of == fold)
        for start in range(0, len(held_out), size):
            rows = held_out[start : start + size]
            predictor[rows] = fits[fold](task.take(rows))

    parallel_map(predict, range(len(fits)), len(task) >= FEWEST_SHARED_ROWS)
    return predictor
