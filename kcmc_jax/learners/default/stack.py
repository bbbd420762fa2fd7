"""The default learner: a stack of a linear fit, selected terms and boosted trees, cross-fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from kcmc_jax.learners.base import Learner, Tick
from kcmc_jax.learners.default.inputs import InputMap
from kcmc_jax.learners.default.out_of_fold import (
    BoostingFolds,
    Member,
    Predict,
    RidgeFolds,
)
from kcmc_jax.learners.default.ridge import Posterior, Ridge
from kcmc_jax.learners.default.selection import select_terms
from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.folds import Folds
from kcmc_jax.support.least_squares import weighted_gram
from kcmc_jax.support.streams import Stream
from kcmc_jax.support.threads import chunks, parallel_map

# Terms are chosen on a tenth of the rows, and fitted on four tenths, each within its limits.
_SELECTION_ROWS = (10_000, 30_000)
_TRAINING_ROWS = (40_000, 200_000)
_MOST_SELECTION_CELLS = 20_000_000
_CHUNK_ROWS = 100_000
_MOST_SHUFFLED = 16
_SHUFFLED_ROWS = 500
_FEWEST_TREE_ROWS = 200
_MOST_TREE_ARMS = 8
# Log odds that level off at this size are stacked too: a line through the tails makes huge weights.
_PLATEAU = 3.0
_MOST_STACK_WEIGHT = 1.2
# Trees that get less weight than this on one split are not grown again.
_LEAST_TREE_WEIGHT = 0.15

QUICK_FIT = 0.3  # the time of a fit without trees, as a share of that of one with them

_LINEAR = "linear ridge"
_TERMS = "ridge with selected terms"


@dataclass(frozen=True, kw_only=True)
class StackedFit:
    """Out-of-fold predictors (n, K), one for each split of the rows, and how they were made."""

    predictors: list[np.ndarray]
    predicts: list[Predict]  # the same for other inputs
    learners: tuple[Learner, ...]
    model: Ridge
    parameters: float  # the effective number of the ridge fit's
    importance: np.ndarray  # for each input, the share of the fit that depends on it
    loss: float  # held out
    growth_on: Callable[[Folds], float]  # how many times larger its errors are on another split


def fit_stack(
    task: Task,
    input_map: InputMap,
    splits: Sequence[Folds],
    *,
    flexible: bool,
    boost: bool,
    tick: Tick,
) -> StackedFit:
    """Choose terms once, and then fit and stack the learners on each split."""
    selection_rows, rows = subsamples(task, splits[0].seed)
    half = (1 if boost else QUICK_FIT) / 2  # of the work, for the selection and for the splits
    selection = task.take(selection_rows)
    training = task.take(rows)
    linear, selected = select_terms(selection, input_map, flexible, lambda x: tick(half * x))
    fits = {_LINEAR: RidgeFolds(training, linear)}
    if selected is not linear:
        fits[_TERMS] = RidgeFolds(training, selected)
    boost &= len(task) >= _FEWEST_TREE_ROWS and task.arm_count <= _MOST_TREE_ARMS
    boosting = BoostingFolds(training, selected, list(fits.values())[-1]) if boost else None
    # A line that found nothing would only share the stack's intercept.
    idle = _LINEAR if selected is not linear and len(linear.model.terms) == 1 else None

    def loss_of(member: Member) -> float:
        return training.loss(training.at_arm(member.predictor))

    def error_of(member: Member) -> float:
        """The mean absolute error, squared. A few wild rows would set a ratio of two losses."""
        errors = np.abs(training.target - training.at_arm(member.predictor))
        return float(np.average(errors, weights=training.weight)) ** 2

    def fit_split(folds: Folds) -> tuple[Member, dict[str, tuple[float, float]]]:
        """The stack on the training rows, and each member's loss and weight."""
        fold_of = folds.of_row[rows]
        members = {name: each.fit(fold_of, folds.count) for name, each in fits.items()}
        if boosting is not None:
            members |= boosting.fit(fold_of, list(members.values())[-1])
        stack, weights = _stack(training, {name: x for name, x in members.items() if name != idle})
        if boosting is not None:
            boosting.drop(name for name, weight in weights.items() if weight < _LEAST_TREE_WEIGHT)
        return stack, {name: (loss_of(x), weights.get(name, 0)) for name, x in members.items()}

    stacks = []
    records = []
    predictors = []
    for folds in splits:
        stack, record = fit_split(folds)
        stacks.append(stack)
        records.append(record)
        predictors.append(_on_all_rows(task, folds, stack, rows))
        tick(half / len(splits))
    means = {
        name: np.mean([x.get(name, (loss, 0)) for x in records], axis=0)
        for name, (loss, _) in records[0].items()
    }
    return StackedFit(
        predictors=predictors,
        predicts=[each.predict for each in stacks],
        learners=tuple(Learner(name, *values.tolist()) for name, values in means.items()),
        model=selected.model.without_samples(),
        parameters=selected.parameters(task),
        importance=_importance(selection, input_map, selected),
        loss=float(np.mean(list(map(loss_of, stacks)))),
        growth_on=lambda folds: (
            error_of(fit_split(folds)[0]) / np.mean(list(map(error_of, stacks)))
        ),
    )


def _on_all_rows(task: Task, folds: Folds, stack: Member, trained: np.ndarray) -> np.ndarray:
    """The stack's predictor, from that on the rows that it was `trained` on."""
    predictor = np.empty((len(task), task.arm_count))
    rest = np.ones(len(task), bool)
    predictor[trained] = stack.predictor
    rest[trained] = False

    def predict(rows: np.ndarray) -> None:
        predictor[rows] = stack.predict(task.take(rows), folds.of_row[rows])

    parallel_map(predict, chunks(np.flatnonzero(rest), _CHUNK_ROWS))
    return predictor


def _importance(task: Task, input_map: InputMap, fit: Posterior) -> np.ndarray:
    """How far shuffling each input moves the fit. Of many inputs, only those of terms are tried."""
    task = task.take(slice(0, None, -(-len(task) // _SHUFFLED_ROWS)))
    usable = np.flatnonzero(~input_map.skewed)
    fitted = fit.model.predict(task, fit.coefficients)
    moved = np.zeros(len(input_map.skewed))
    if len(usable) > _MOST_SHUFFLED:
        usable = np.intersect1d(usable, fit.model.inputs_used).astype(int)
    for j in usable:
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
    order = Stream.LEARNER_ROWS.generator(seed).permutation(len(task))
    order = order[task.weight[order] > 0]
    if task.binary:  # the rarer class is the more informative, and must not be left out
        order = order[np.argsort(_spread_within(task.target[order]), kind="stable")]
    most = min(np.clip(4 * (len(task) // 10), *_TRAINING_ROWS), 4 * _MOST_SELECTION_CELLS // width)
    return np.sort(order[:size]), np.sort(order[:most])


def _spread_within(classes: np.ndarray) -> np.ndarray:
    """Each row's place in its own class, as a share, so that any first rows are stratified."""
    ones = classes > 0
    return np.where(ones, np.cumsum(ones) - 1, np.cumsum(~ones) - 1) / np.where(
        ones, ones.sum(), (~ones).sum()
    )


def _stack(task: Task, members: dict[str, Member]) -> tuple[Member, dict[str, float]]:
    """The non-negative combination of least held-out loss, and each member's weight in it."""
    names = list(members)
    if task.binary:
        names.append(_TERMS if _TERMS in members else _LINEAR)
        middle = np.median(members[names[-1]].predictor)

    def parts_of(rows: Task, predictors: dict[str, np.ndarray]) -> np.ndarray:
        fits = [predictors[name] for name in names]
        if task.binary:
            fits[-1] = middle + _PLATEAU * np.tanh((fits[-1] - middle) / _PLATEAU)
        return np.stack([np.ones_like(fits[0]), *(x - rows.offset[:, None] for x in fits)], -1)

    parts = parts_of(task, {name: each.predictor for name, each in members.items()})
    weights = _stack_weights(task, task.at_arm(parts))
    shares = {name: weights[1:][np.array(names) == name].sum() for name in members}

    def predict(rows: Task, fold_of: np.ndarray) -> np.ndarray:
        unused = np.zeros((len(rows), rows.arm_count))
        found = {x: members[x].predict(rows, fold_of) if shares[x] else unused for x in members}
        return rows.offset[:, None] + parts_of(rows, found) @ weights

    return Member(task.offset[:, None] + parts @ weights, predict), shares


def _stack_weights(task: Task, columns: np.ndarray) -> np.ndarray:
    """The weights of an intercept and of each fit, by Newton's method within their limits."""
    losses = [task.loss(task.offset + fit) for fit in columns.T[1:]]
    identity = np.eye(1 + len(losses))
    most = np.full(len(losses), _MOST_STACK_WEIGHT)
    weights = identity[1 + np.argmin(losses)]
    for _ in range(6 if task.binary else 1):
        slope, curvature = task.derivatives(task.offset + columns @ weights)
        hessian = weighted_gram(columns, curvature)
        # A slight pull toward the last weights decides between fits that are all but equal.
        hessian += (0.1 * min(losses) + 1e-12 * np.trace(hessian)) * identity
        root = np.linalg.cholesky(hessian).T
        goal = root @ weights + np.linalg.solve(root.T, slope @ columns)
        limits = np.r_[-np.inf, 0 * most], np.r_[np.inf, most]
        step = lsq_linear(root, goal, limits, method="bvls").x - weights
        # Where a fit separates the classes the loss is all but flat, and a full step overshoots.
        before = task.loss(task.offset + columns @ weights)
        while task.binary and task.loss(task.offset + columns @ (weights + step)) > before + 1e-9:
            step /= 2
        weights = weights + step
    return weights
