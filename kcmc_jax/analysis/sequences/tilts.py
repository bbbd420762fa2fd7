"""One period's worst case under a box, for a lower bound.

It multiplies the hidden share of a row's weight by Γ below a quantile of the outcome, and by 1/Γ
above it. The quantile is the core's dual solution, and any other function gives a valid bound too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kcmc_jax.analysis.estimation.basis import ROWS_PER_COLUMN
from kcmc_jax.analysis.estimation.dual_fit import GroupedProblem, fit_out_of_fold
from kcmc_jax.analysis.sequences.steps import Step
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.models import Model
from kcmc_jax.solvers import Solver


def shortfall(values: np.ndarray, quantile: np.ndarray, gamma: float) -> np.ndarray:
    """How far the worst case lowers each value, on the hidden share of its weight."""
    excess = values - quantile
    return np.minimum((gamma - 1) * excess, (1 / gamma - 1) * excess)


@dataclass(frozen=True, kw_only=True, eq=False)
class Tilt:
    """The worst case of some values, on the rows of one period."""

    quantile: np.ndarray  # out of fold, under the arm taken
    hidden: np.ndarray  # the share of each row's weight that it moves
    factor: np.ndarray  # on the whole of that weight; it averages 1 given the history and the arm
    failure: str | None = None  # why a solve did not converge

    @classmethod
    def solve(
        cls,
        step: Step,
        values: np.ndarray,
        mean: np.ndarray,
        weight: np.ndarray,
        model: Model,
        solver: Solver,
    ) -> Self:
        """That of `values` with about this `mean` (n, K), on rows that also carry a `weight`."""
        period = step.period
        gamma = float(model.level)
        hidden = step.hidden_share(model, period.taken)
        weight = period.weight * weight * (step.chosen > 0) * (hidden > 0)
        center = period.at_arm(mean)
        used = values[weight > 0]
        if not len(used) or np.ptp(used) == 0:
            quantile = np.full(len(values), used[0]) if len(used) else center
            return cls(quantile=quantile, hidden=hidden, factor=np.ones(len(values)))
        weight = weight / weight.max()
        cells = step.cells * mean.shape[1] + period.arm
        quantile, failure = _fit_quantile(step, values, center, weight, model, solver)
        local = _cell_quantiles(step, values, cells, weight, 1 / (1 + gamma), quantile)
        gain = shortfall(values, local, gamma) - shortfall(values, quantile, gamma)
        quantile += _credit(weight * step.ratio * hidden * gain) * (local - quantile)
        # Values that differ by less than the noise of the fits are tied. This shrinks more slowly.
        tolerance = used.std() * len(values) ** (-1 / 3)
        below = _share_below(values - quantile, tolerance, cells, weight * step.ratio, gamma)
        factor = 1 + hidden * (below * gamma + (1 - below) / gamma - 1)
        return cls(quantile=quantile, hidden=hidden, factor=factor, failure=failure)


def _fit_quantile(
    step: Step,
    values: np.ndarray,
    center: np.ndarray,
    weight: np.ndarray,
    model: Model,
    solver: Solver,
) -> tuple[np.ndarray, str | None]:
    """Solve the box problem, with the predictions as its features."""
    period = step.period
    used = weight > 0
    arms = np.unique(period.arm[used])
    sizes = np.array([effective_size(weight[period.arm == arm]) for arm in arms])
    if sizes.sum() < ROWS_PER_COLUMN:
        return center.copy(), None
    by_arm = [*step.jumps(float(model.level)), step.spread, step.room]
    features = [center, *map(period.at_arm, by_arm)] if step.has_history else []
    features = [(x - x[used].mean()) / step.unit for x in features if np.ptp(x[used])]
    # Rows of no weight get the same fit, which would otherwise give away their later actions.
    groups = np.where(np.isin(period.arm, arms), np.searchsorted(arms, period.arm), -1)
    origin = values[used].mean()
    problem = GroupedProblem(
        outcome=(np.where(used, values, origin) - origin) / step.unit,
        logging_prob=period.taken,
        target=step.chosen,
        weight=weight,
        group=groups,
        features=features,
        widths=np.clip(sizes // ROWS_PER_COLUMN - 1, 0, len(features)).astype(int),
        anchor=(center - origin) / step.unit,
        is_heavy_tailed=True,
    )
    found = fit_out_of_fold(problem, model, solver, period.folds.of_row)
    return origin + step.unit * found.fit, found.failure


def _cell_quantiles(
    step: Step,
    values: np.ndarray,
    cells: np.ndarray,
    weight: np.ndarray,
    share: float,
    otherwise: np.ndarray,
) -> np.ndarray:
    """On each row, the quantile of its cell's values in the other folds, if they have any.

    That solves the box problem whose basis is the cells' indicators.
    """
    folds = step.period.folds
    order = np.lexsort((values, cells))
    quantiles = otherwise.copy()
    for fold in range(folds.count):
        inside = folds.of_row == fold
        training = weight * ~inside
        totals = np.bincount(cells, training)
        goals = np.cumsum(totals) - (1 - share) * totals
        places = np.searchsorted(np.cumsum(training[order]), goals)
        found = values[order[np.minimum(places, len(order) - 1)]]
        rows = inside & (totals[cells] > 0)
        quantiles[rows] = found[cells[rows]]
    return quantiles


def _credit(gains: np.ndarray) -> float:
    """From 0 to 1, how clearly a held-out bound gains. A ramp keeps it continuous in the level."""
    error = np.linalg.norm(gains)
    return float(np.clip(gains.sum() / error, 0, 1)) if error else 0.0


def _share_below(
    excess: np.ndarray, tolerance: float, cells: np.ndarray, weight: np.ndarray, gamma: float
) -> np.ndarray:
    """1 below the quantile and 0 above it. A tie is split so that its cell's factors average 1."""
    below = excess < -tolerance
    tied = np.abs(excess) <= tolerance
    lacking = np.bincount(cells, weight * (1 / (1 + gamma) - below))
    ties = np.bincount(cells, weight * tied)
    split = np.divide(lacking, ties, out=np.full(len(ties), 1 / (1 + gamma)), where=ties > 0)
    return below + tied * np.clip(split, 0, 1)[cells]
