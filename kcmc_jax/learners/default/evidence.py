"""The evidence for adding columns to a fitted ridge regression, computed without refitting it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from kcmc_jax.learners.default.ridge import MOST_VARIANCE, Posterior
from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.default.terms import Variable
from kcmc_jax.support.least_squares import weighted_gram

_VARIANCES = MOST_VARIANCE * 10.0 ** np.arange(-8, 0.1, 0.25)
_LEAST_SIDE = 15
_MOST_THRESHOLDS = 1_000
_SIGMOID_STEPS = 12


def log_bayes_factors(
    blocks: Sequence[np.ndarray], needed: Sequence[float], fit: Posterior, task: Task
) -> list[tuple[float, float]]:
    """For each block of columns, the log Bayes factor for adding it, and its best prior variance.

    Along each principal direction the noise is the larger of the model's and the sandwich
    estimate, so that outliers, uneven noise and clusters do not pass for signal. That is spared
    where the model's alone leaves the evidence short of what is `needed`.
    """
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    # One product for all of them reads the design only once.
    weighted = np.empty((edges[-1], len(task)))
    for block, start, end in zip(blocks, edges, edges[1:], strict=False):
        np.multiply(block.T, fit.curvature, out=weighted[start:end])
    overlap = weighted @ fit.design
    return [
        _log_bayes_factor(
            block, weighted[start:end] @ block, overlap[start:end].T, least, fit, task
        )
        for block, least, start, end in zip(blocks, needed, edges, edges[1:], strict=False)
    ]


def _log_bayes_factor(
    columns: np.ndarray,
    gram: np.ndarray,
    overlap: np.ndarray,
    needed: float,
    fit: Posterior,
    task: Task,
) -> tuple[float, float]:
    projection = fit.covariance @ overlap
    information, axes = np.linalg.eigh(gram - overlap.T @ projection)
    new = information > 1e-9 * fit.curvature.sum()
    information = information[new]
    axes = axes[:, new]
    squares = (fit.slope @ columns @ axes) ** 2 / information

    def best(inflation: np.ndarray | float) -> tuple[float, float]:
        ratio = _VARIANCES[:, None] * information / inflation
        evidence = (squares / inflation * ratio / (1 + ratio) - np.log1p(ratio)).sum(axis=1) / 2
        return float(evidence.max()), float(_VARIANCES[evidence.argmax()])

    if (under_model := best(1.0))[0] < needed:
        return under_model
    rest = columns @ axes - fit.design @ (projection @ axes)
    sandwich = task.unit_variance(rest * fit.slope[:, None])
    return best(np.maximum(sandwich / (fit.curvature @ rest**2 + 1e-300), 1))


def best_step(
    variable: Variable, factor: np.ndarray, fit: Posterior, task: Task
) -> Variable | None:
    """The indicator of the variable's `best_threshold`."""
    if (at := best_threshold(variable.sample, variable.order, factor, fit)) is None:
        return None
    return Variable.derived((variable.key, at), partial(variable.exceeds, at), task.inputs)


def best_threshold(
    x: np.ndarray, order: np.ndarray, factor: np.ndarray, fit: Posterior
) -> float | None:
    """The threshold of x at which a step, times `factor`, would add most. `order` sorts x."""
    ordered = x[order]
    cuts = np.flatnonzero(np.diff(ordered) > 0)
    below = np.cumsum(factor[order] != 0)
    cuts = cuts[(below[cuts] >= _LEAST_SIDE) & (below[cuts] <= below[-1] - _LEAST_SIDE)]
    if not len(cuts):
        return None
    cuts = cuts[:: -(-len(cuts) // _MOST_THRESHOLDS)]
    # One sparse product sums the rows between each cut and the next, with no copy of the design.
    rows = order[: cuts[-1] + 1]
    shape = (len(cuts), len(x))
    between = csr_array(((fit.curvature * factor)[rows], rows, np.r_[0, cuts + 1]), shape)
    explained = np.cumsum(between @ fit.design, axis=0)
    size = np.cumsum((fit.curvature * factor**2)[order])[cuts]
    left = size - np.einsum("cd,cd->c", explained @ fit.covariance, explained)
    score = np.cumsum((fit.slope * factor)[order])[cuts] ** 2 / (np.abs(left) + 1e-9 * size)
    return float(ordered[cuts[score.argmax()] :][:2].mean())


def split_scores(variable: Variable, boxes: np.ndarray, fit: Posterior) -> np.ndarray:
    """For each of the `boxes` (b, n), a quick score of its best split along the variable."""
    starts = np.unique(
        np.searchsorted(
            variable.sample[variable.order],
            np.quantile(variable.sample, np.arange(16) / 16, method="lower"),
        )
    )
    slope, size = (
        np.add.reduceat((boxes * x)[:, variable.order], starts, 1).cumsum(1)
        for x in (fit.slope, fit.curvature)
    )
    share = size / (size[:, -1:] + 1e-300)
    return (
        (slope - share * slope[:, -1:]) ** 2 / (size * (1 - share) + 10 * fit.curvature.mean())
    ).max(axis=1)


def best_sigmoid(x: np.ndarray, start: np.ndarray, fit: Posterior) -> np.ndarray:
    """Turn, shift and sharpen tanh(x·w), from w = `start`, to add most to the fit; return w.

    These are Gauss-Newton steps on what the fit cannot already explain, as in projection pursuit.
    """

    def solve(columns: np.ndarray) -> tuple[np.ndarray, float]:
        overlap = fit.design.T @ (columns * fit.curvature[:, None])
        information = weighted_gram(columns, fit.curvature) - overlap.T @ fit.covariance @ overlap
        information += (1e-6 * np.trace(information) + 1e-12) * np.eye(len(information))
        slopes = np.linalg.solve(information, fit.slope @ columns)
        return slopes, float(fit.slope @ columns @ slopes)

    w = start
    gain = solve(np.tanh(x @ start)[:, None])[1]
    for _ in range(_SIGMOID_STEPS):
        unit = np.tanh(x @ w)
        slopes = solve(np.column_stack([unit, (1 - unit**2)[:, None] * x]))[0]
        move = slopes[1:] / (slopes[0] or 1)
        move *= min(1, np.linalg.norm(w) / (np.linalg.norm(move) + 1e-300))
        trials = [w + share * move for share in (1, 0.3)]
        gains = [solve(np.tanh(x @ trial)[:, None])[1] for trial in trials]
        if max(gains) < gain + 0.1:
            break
        w = trials[np.argmax(gains)]
        gain = max(gains)
    return w
