"""The members of the stack, each fitted without every fold in turn."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kcmc_jax.learners.default import trees
from kcmc_jax.learners.default.ridge import Posterior, fit_coefficients
from kcmc_jax.learners.default.task import Task
from kcmc_jax.support.least_squares import weighted_gram
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, chunks, parallel_map

BOOSTED = "selected terms plus boosted trees"
TREES = "boosted trees"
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

    def __init__(self, task: Task, fit: Posterior) -> None:
        self.task = task
        self.model = fit.model
        self.start = fit.coefficients
        self.design = fit.design if len(task) == len(fit.design) else fit.model.design(task)
        self.predictors = np.empty((0, len(task)))  # of each fold of the last split, on all rows

    def fit(self, fold_of: np.ndarray, count: int) -> Member:
        penalty = self.model.penalty(self.task)

        share = len(self.task) >= FEWEST_SHARED_ROWS
        curvature = self.task.derivatives(self.task.offset + self.design @ self.start)[1]

        def hessian_within(fold: int) -> np.ndarray:
            return weighted_gram(self.design[fold_of == fold], curvature[fold_of == fold])

        within = np.array(parallel_map(hessian_within, range(count), share))

        def fit_fold(fold: int) -> np.ndarray:
            training = replace(self.task, weight=self.task.weight * (fold_of != fold))
            hessian = np.delete(within, fold, axis=0).sum(axis=0)
            return fit_coefficients(training, self.design, penalty, self.start, hessian)

        betas = parallel_map(fit_fold, range(count), share)
        self.predictors = self.task.offset + np.array(betas) @ self.design.T
        fits = [partial(self.model.predict, coefficients=beta) for beta in betas]
        predict = partial(_by_fold, fits, len(penalty))
        if self.task.arm_count > 1:
            return Member(predict(self.task, fold_of), predict)
        return Member(np.take_along_axis(self.predictors.T, fold_of[:, None], axis=1), predict)


class BoostingFolds:
    """Trees on top of the ridge fit, and trees alone. The first split sizes each, or drops it."""

    def __init__(self, task: Task, selected: Posterior, base: RidgeFolds) -> None:
        self.bins = trees.Bins(task.inputs)
        self.task = self.bins(task)
        self.base = base
        self.used = selected.model.inputs_used
        self.sizes: dict[str, int] = {}

    def fit(self, fold_of: np.ndarray, ridge: Member) -> dict[str, Member]:
        names = [name for name in (BOOSTED, TREES) if self.sizes.get(name) != 0]
        share = len(self.task) >= FEWEST_SHARED_ROWS
        members = parallel_map(partial(self._member, fold_of, ridge), names, share)
        return {name: x for name, x in zip(names, members, strict=True) if x is not None}

    def drop(self, names: Iterable[str]) -> None:
        self.sizes |= dict.fromkeys(names, 0)

    def _member(self, fold_of: np.ndarray, ridge: Member, name: str) -> Member | None:
        folds = len(self.base.predictors)
        held_out = self.task.at_arm(ridge.predictor)
        base = trees.Base(held_out, self.base.predictors) if name == BOOSTED else None
        on_folds = partial(trees.GrowingTrees, self.task, fold_of, base=base, used=self.used)
        if name not in self.sizes:
            probe = on_folds(trees.probed_folds(fold_of, folds))
            if not trees.is_promising(probe, held_out):
                self.sizes[name] = 0
                return None
        growing = on_folds(folds)
        if name not in self.sizes:
            self.sizes[name] = growing.best_size()
        fits = [each.predict for each in growing.of_size(self.sizes[name])]
        add = partial(_by_fold, fits, len(self.bins.edges))
        if base is None:
            return Member(add(self.task, fold_of), partial(_with_trees, self.bins, add, None))
        predict = partial(_with_trees, self.bins, add, ridge.predict)
        return Member(add(self.task, fold_of) + ridge.predictor, predict)


def _with_trees(
    bins: trees.Bins, add: Predict, base: Predict | None, task: Task, fold_of: np.ndarray
) -> np.ndarray:
    added = add(bins(task), fold_of)
    return added if base is None else added + base(task, fold_of)


def _by_fold(
    fits: Sequence[Callable[[Task], np.ndarray]], width: int, task: Task, fold_of: np.ndarray
) -> np.ndarray:
    """Predict each row by the fit of its fold, in chunks that suit a design of this width."""
    predictor = np.empty((len(task), task.arm_count))

    def predict(fold: int) -> None:
        for rows in chunks(np.flatnonzero(fold_of == fold), _CHUNK_CELLS // width):
            predictor[rows] = fits[fold](task.take(rows))

    parallel_map(predict, range(len(fits)), len(task) >= FEWEST_SHARED_ROWS)
    return predictor
