"""The default learner's hazard: a Poisson regression of the endings on each row's periods at risk.

Exposure is measured on the clock of the arm's own cumulative hazard, so the regression is left with
the relative hazard alone. The period is one of its inputs, which lets any effect change with time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.learners.default.inputs import InputMap
from kcmc_jax.learners.default.out_of_fold import Predict
from kcmc_jax.learners.default.stack import StackedFit
from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.folds import Folds
from kcmc_jax.learners.hazards import RiskSets, Spells, spread_times
from kcmc_jax.support.streams import Stream
from kcmc_jax.support.threads import chunks, parallel_map

_MOST_PERIODS = 4
_ENDINGS_A_PERIOD = 40
# Periods at risk are thinned to this many, or on a large table to half its rows.
_MOST_CELLS = 40_000
_CHUNK_ROWS = 50_000
# A relative hazard beyond this log is extrapolation, and its exponential would swamp every sum.
_MOST_LOG_RATIO = 15.0

FitTask = Callable[[Task, InputMap, Sequence[Folds]], StackedFit]


@dataclass(frozen=True)
class PeriodRegression:
    """The rows of a task, each repeated for the periods in which it was at risk."""

    rows: Task  # whose target says if the spell ended
    spells: Spells
    risk_sets: RiskSets

    def edges(self) -> np.ndarray:
        """Periods with equally many endings."""
        times = self.spells.time[self.spells.counted]
        count = int(np.clip(len(times) // _ENDINGS_A_PERIOD, 1, _MOST_PERIODS))
        return np.r_[-np.inf, spread_times(times, count)[:-1], np.inf]

    def fit(
        self, fit_task: FitTask, input_map: InputMap, splits: Sequence[Folds]
    ) -> tuple[StackedFit, list[np.ndarray]]:
        """The regression, and from it each split's relative hazards (P, K, n)."""
        edges = self.edges()
        exposure = self._exposure(edges)
        own_period = np.searchsorted(edges, self.spells.time) - 1
        ended = self.spells.counted & (own_period == np.arange(len(exposure))[:, None])
        period, row, exposed = _thinned(exposure, ended, splits[0].seed)
        clock = np.linspace(-1.5, 1.5, len(exposure))  # spread as a standardised input is
        cells = _in_periods(self.rows.take(row), clock[period])
        cells = replace(cells, target=1.0 * ended[period, row], exposure=exposed)
        input_map = replace(
            input_map,
            binary=np.append(input_map.binary, len(clock) <= 2),
            skewed=np.append(input_map.skewed, False),
        )
        fit = fit_task(cells, input_map, [folds.take(row) for folds in splits])
        pairs = zip(fit.predicts, splits, strict=True)
        return fit, [self._relative(predict, folds, clock) for predict, folds in pairs]

    def _exposure(self, edges: np.ndarray) -> np.ndarray:
        """(P, n) the arm's cumulative hazard that each row was exposed to in each period."""
        spells = self.spells
        exposure = np.empty((len(edges) - 1, len(self.rows)))
        baselines = self.risk_sets.marginal().baselines
        for rows, baseline in zip(self.risk_sets.rows, baselines, strict=True):
            before = baseline(np.nextafter(spells.time[rows], -np.inf))
            jump = baseline(spells.time[rows]) - before
            # A row that ends amid tied rows is exposed to the part of the jump that it expects.
            ends = spells.counted[rows] & (jump > 0)
            jump[ends] = 1 - jump[ends] / np.expm1(jump[ends])
            reached = before + jump * ~spells.left_first[rows]
            exposure[:, rows] = np.diff(np.minimum(baseline(edges)[:, None], reached), axis=0)
        return exposure

    def _relative(self, predict: Predict, folds: Folds, clock: np.ndarray) -> np.ndarray:
        logs = np.empty((len(clock), self.rows.arm_count, len(self.rows)))

        def fill(rows: np.ndarray) -> None:
            part = self.rows.take(rows)
            for of_period, reading in zip(logs, clock, strict=True):
                at = _in_periods(part, np.full(len(rows), reading))
                of_period[:, rows] = predict(at, folds.of_row[rows]).T

        parallel_map(fill, chunks(np.arange(len(self.rows)), _CHUNK_ROWS))
        return np.exp(np.clip(logs, -_MOST_LOG_RATIO, _MOST_LOG_RATIO, out=logs), out=logs)


def _in_periods(task: Task, clock: np.ndarray) -> Task:
    return replace(task, inputs=np.column_stack([task.inputs, clock]))


def _thinned(exposure: np.ndarray, ended: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    """The period, row and exposure of each cell to fit.

    Endings tell most, so more of them are kept, and the other cells stand in for those left out.
    """
    most = max(_MOST_CELLS, exposure.shape[1] // 2)
    at_risk = exposure > 0
    endings = int(ended.sum())
    others = max(int(np.sum(at_risk & ~ended)), 1)
    kept_endings = min(endings, max(most / 3, most * endings / (endings + others)))
    of_endings = kept_endings / endings
    of_others = min((most - kept_endings) / others, of_endings)
    draws = Stream.HAZARD_CELLS.generator(seed).random(exposure.shape)
    period, row = np.nonzero(at_risk & (draws < np.where(ended, of_endings, of_others)))
    stands_for = np.where(ended[period, row], 1, of_endings / of_others)
    return period, row, exposure[period, row] * stands_for
