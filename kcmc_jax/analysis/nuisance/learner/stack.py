"""The default learner: a stack of a linear fit, selected terms and boosted trees, cross-fitted."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.learner import trees
from kcmc_jax.analysis.nuisance.learner.inputs import Inputs
from kcmc_jax.analysis.nuisance.learner.ridge import Posterior, Ridge, fit_coefficients, gram
from kcmc_jax.analysis.nuisance.learner.selection import select_terms
from kcmc_jax.analysis.nuisance.learner.task import Task

# Terms are chosen on a tenth of the rows, within these limits, and fitted on four times as many.
_SELECTION_ROWS, _MOST_SELECTION_CELLS = (10_000, 50_000), 20_000_000
_MOST_SHUFFLED = 16
_CHUNK_CELLS = 2_000_000
_FEWEST_TREE_ROWS, _MOST_TREE_ARMS = 200, 8
# Log odds that level off at this size are stacked too: a line through the tails makes huge weights.
_PLATEAU = 3.0
_MOST_STACK_WEIGHT = 1.2
# Trees that get less weight than this on one split are not grown again.
_LEAST_TREE_WEIGHT = 0.15

_LINEAR, _TERMS = "linear ridge", "ridge with selected terms"
_BOOSTED, _TREES = "selected terms plus boosted trees", "boosted trees"


@dataclass(frozen=True)
class Learner:
    """One of the fits that were tried for a nuisance function.

    Attributes:
        name: what it is.
        loss: its held-out log loss or mean squared error.
        weight: its weight in the stack; 0 if it was not used.
    """

    name: str
    loss: float
    weight: float


@dataclass(frozen=True, kw_only=True)
class CrossFit:
    """Out-of-fold predictors (n, K), one for each split of the rows, and how they were made."""

    predictors: list[np.ndarray]
    learners: tuple[Learner, ...]
    model: Ridge
    parameters: float  # the effective number of the ridge fit's
    importance: np.ndarray  # for each input, the share of the fit that depends on it
    refit: Callable[[Folds], np.ndarray]  # the predictor on another split


def cross_fit(
    task: Task, inputs: Inputs, splits: Sequence[Folds], *, flexible: bool, boost: bool
) -> CrossFit:
    """Choose terms once, and then fit and stack the learners on each split."""
    selection_rows, training_rows = subsamples(task, splits[0].seed)
    linear, selected = select_terms(task.take(selection_rows), inputs, flexible)
    fits = {_LINEAR: _FoldFits(task, linear, training_rows)}
    if selected is not linear:
        fits[_TERMS] = _FoldFits(task, selected, training_rows)
    boost &= len(task) >= _FEWEST_TREE_ROWS and task.arm_count <= _MOST_TREE_ARMS
    boosting = _Boosting(task, selected, list(fits.values())[-1]) if boost else None
    # A line that found nothing would only share the stack's intercept.
    idle = _LINEAR if selected is not linear and len(linear.model.terms) == 1 else None

    def fit_split(folds: Folds) -> tuple[np.ndarray, dict[str, tuple[float, float]]]:
        """The stack's predictor, and each candidate's loss and weight."""
        candidates = {name: fit.predict(folds) for name, fit in fits.items()}
        if boosting is not None:
            candidates |= boosting.predict(folds, list(candidates.values())[-1])
        stack, weights = _stack(task, {name: x for name, x in candidates.items() if name != idle})
        if boosting is not None:
            boosting.drop(name for name, weight in weights.items() if weight < _LEAST_TREE_WEIGHT)
        return stack, {
            name: (task.loss(task.at_arm(x)), weights.get(name, 0))
            for name, x in candidates.items()
        }

    predictors, records = zip(*map(fit_split, splits), strict=True)
    means = {
        name: np.mean([x.get(name, (loss, 0)) for x in records], axis=0)
        for name, (loss, _) in records[0].items()
    }
    return CrossFit(
        predictors=list(predictors),
        learners=tuple(Learner(name, *values.tolist()) for name, values in means.items()),
        model=selected.model,
        parameters=selected.parameters(task),
        importance=_importance(
            task.take(selection_rows[:: -(-len(selection_rows) // 500)]), inputs, selected
        ),
        refit=lambda folds: fit_split(folds)[0],
    )


def _importance(task: Task, inputs: Inputs, fit: Posterior) -> np.ndarray:
    """How far shuffling each input moves the fit. Of many inputs, only those of terms are tried."""
    usable = np.flatnonzero(~inputs.skewed)
    fitted, moved = fit.model.predict(task, fit.coefficients), np.zeros(len(inputs.skewed))
    for j in (
        usable
        if len(usable) <= _MOST_SHUFFLED
        else [j for j in usable if j in fit.model.inputs_used]
    ):
        values = task.inputs.copy()
        values[:, j] = np.roll(values[:, j], len(task) // 3)
        moved[j] = np.mean(
            (fit.model.predict(replace(task, inputs=values), fit.coefficients) - fitted) ** 2
        )
    return moved / (moved.sum() or 1)


def subsamples(task: Task, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that terms are chosen on, and the more that coefficients are fitted to.

    Rows of no weight are only predicted.
    """
    width = task.inputs.shape[1] + task.arm_count
    size = min(np.clip(len(task) // 10, *_SELECTION_ROWS), _MOST_SELECTION_CELLS // width)
    order = np.random.default_rng([seed, 1]).permutation(len(task))
    order = order[task.weight[order] > 0]
    if task.binary:  # the rarer class is the more informative, and must not be left out
        order = order[np.argsort(_spread_within(task.target[order]), kind="stable")]
    return np.sort(order[:size]), np.sort(order[: 4 * size])


def _spread_within(classes: np.ndarray) -> np.ndarray:
    """Each row's place in its own class, as a share, so that any first rows are stratified."""
    ones = classes > 0
    return np.where(ones, np.cumsum(ones) - 1, np.cumsum(~ones) - 1) / np.where(
        ones, ones.sum(), (~ones).sum()
    )


class _FoldFits:
    """A ridge regression with fixed terms and penalties, fitted without each fold in turn."""

    def __init__(self, task: Task, fit: Posterior, rows: np.ndarray) -> None:
        self.task, self.model, self.start, self.rows = task, fit.model, fit.coefficients, rows
        self.training = task.take(rows)
        self.design = (
            fit.design if len(rows) == len(fit.design) else fit.model.design(self.training)
        )
        self.in_sample: list[np.ndarray] = []  # the last split's predictors on its training rows

    def predict(self, folds: Folds) -> np.ndarray:
        predictor = np.empty((len(self.task), self.task.arm_count))
        penalty, self.in_sample = self.model.penalty(self.task), []
        for fold in range(folds.count):
            kept = folds.of_row[self.rows] != fold
            training, design = self.training.take(kept), self.design[kept]
            beta = fit_coefficients(training, design, penalty, self.start)
            self.in_sample.append(training.offset + design @ beta)
            held_out = np.flatnonzero(folds.of_row == fold)
            for rows in np.array_split(held_out, -(-len(held_out) * len(beta) // _CHUNK_CELLS)):
                predictor[rows] = self.model.predict(self.task.take(rows), beta)
        return predictor


class _Boosting:
    """Trees on top of the ridge fit, and trees alone. The first split sizes each, or drops it."""

    def __init__(self, task: Task, selected: Posterior, base: _FoldFits) -> None:
        self.task, self.base = replace(task, inputs=trees.binned(task.inputs)), base
        self.used = selected.model.inputs_used
        self.sizes: dict[str, int] = {}

    def predict(self, folds: Folds, base: np.ndarray) -> dict[str, np.ndarray]:
        predictors = {}
        for name in (name for name in (_BOOSTED, _TREES) if self.sizes.get(name) != 0):
            parts = self._parts(folds, base if name == _BOOSTED else None)
            if name in self.sizes:
                grown = trees.grow(parts, self.sizes[name])
            elif trees.is_promising(
                parts, [base[folds.of_row == k] for k in range(folds.count)], name == _TREES
            ):
                self.sizes[name], grown = trees.choose_size(parts)
            else:
                self.sizes[name] = 0
                continue
            predictors[name] = np.empty_like(base)
            for fold, values in enumerate(grown):
                predictors[name][folds.of_row == fold] = values
        return predictors

    def drop(self, names: Iterable[str]) -> None:
        self.sizes |= dict.fromkeys(names, 0)

    def _parts(self, folds: Folds, base: np.ndarray | None) -> list[trees.Fold]:
        parts: list[trees.Fold] = []
        for fold, in_sample in enumerate(self.base.in_sample):
            held_out = folds.of_row == fold
            training = self.task.take(self.base.rows[~held_out[self.base.rows]])
            booster = trees.Booster(training, None if base is None else in_sample, self.used)
            parts.append(
                (booster, self.task.take(held_out), 0.0 if base is None else base[held_out])
            )
        return parts


def _stack(task: Task, candidates: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, float]]:
    """The non-negative combination of least held-out loss, and each candidate's weight in it."""
    names, fits = list(candidates), list(candidates.values())
    if task.binary:
        names.append(_TERMS if _TERMS in candidates else _LINEAR)
        middle = np.median(candidates[names[-1]])
        fits.append(middle + _PLATEAU * np.tanh((candidates[names[-1]] - middle) / _PLATEAU))
    offset = task.offset[:, None]
    parts = np.stack([np.ones_like(fits[0]), *(fit - offset for fit in fits)], axis=-1)
    columns, identity = task.at_arm(parts), np.eye(1 + len(fits))
    losses = [task.loss(task.at_arm(fit)) for fit in fits]
    weights, most = identity[1 + np.argmin(losses)], np.full(len(fits), _MOST_STACK_WEIGHT)
    for _ in range(6 if task.binary else 1):
        slope, curvature = task.derivatives(task.offset + columns @ weights)
        hessian = gram(columns, curvature)
        # A slight pull toward the last weights decides between fits that are all but equal.
        hessian += (0.1 * min(losses) + 1e-12 * np.trace(hessian)) * identity
        root = np.linalg.cholesky(hessian).T
        goal = root @ weights + np.linalg.solve(root.T, slope @ columns)
        limits = np.r_[-np.inf, 0 * most], np.r_[np.inf, most]
        weights = lsq_linear(root, goal, limits, method="bvls").x
    shares = {name: weights[1:][np.array(names) == name].sum() for name in candidates}
    return offset + parts @ weights, shares
