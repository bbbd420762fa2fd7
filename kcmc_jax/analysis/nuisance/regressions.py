"""What every default fit of one analysis shares: its inputs and its splits of the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import ContinuousData, Data
from kcmc_jax.analysis.data.base import by_appearance
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.groups import group_indicators, with_repeats_clustered
from kcmc_jax.analysis.nuisance.learner.inputs import Inputs
from kcmc_jax.analysis.nuisance.learner.out_of_fold import Predict
from kcmc_jax.analysis.nuisance.learner.stack import CrossFit, cross_fit
from kcmc_jax.analysis.nuisance.learner.task import Task
from kcmc_jax.support.threads import chunks

_CHUNK_CELLS = 4_000_000


@dataclass(frozen=True)
class Regressions:
    """The default learner, set up for regressions on the columns `x` of some data."""

    data: Data
    x: np.ndarray
    splits: Sequence[Folds]
    tick: Callable[[float], Any] = lambda fits: None

    @cached_property
    def clustered(self) -> Data:
        return with_repeats_clustered(self.data)

    @cached_property
    def columns(self) -> np.ndarray:
        indicators = group_indicators(self.data)
        return np.hstack([self.x, indicators]) if indicators.size else self.x

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.fit(self.columns)

    @cached_property
    def values(self) -> np.ndarray:
        return self.inputs(self.columns)

    def task(
        self, target: np.ndarray, *, binary: bool, by_arm: bool = False, offset: Any = 0.0
    ) -> Task:
        data = self.data
        # Arms go by their first appearance, so that no result depends on their names.
        arm = by_appearance(data.arm) if by_arm else np.zeros(len(data), int)
        return Task(
            inputs=self.values,
            target=target.astype(float),
            binary=binary,
            weight=data.weight,
            cluster=self.clustered.cluster,
            arm=arm,
            arm_count=int(arm.max()) + 1,
            offset=np.broadcast_to(np.asarray(offset, float), len(data)),
        )

    def by_arm(self, task: Task, predictor: np.ndarray) -> np.ndarray:
        """A task's (n, K) predictor with its columns in the order of the data's arms."""
        position = np.zeros(self.data.arm_count, int)
        position[self.data.arm] = task.arm
        return predictor[:, position]

    def fit(self, task: Task, *, flexible: bool = True, boost: bool = True) -> CrossFit:
        return cross_fit(
            task, self.inputs, self.splits, flexible=flexible, boost=boost, tick=self.tick
        )

    def at_doses(
        self, task: Task, predicts: list[Predict], rows: np.ndarray, doses: np.ndarray
    ) -> np.ndarray:
        """Each repeat's predictor (rows, Q) with the dose, the first column, set to `doses`."""
        assert isinstance(self.data, ContinuousData)
        found, standard = np.empty((len(predicts), *doses.shape)), self.data.standard_dose(doses)
        for chunk in chunks(np.arange(doses.size), _CHUNK_CELLS // self.values.shape[1]):
            row, node = np.divmod(chunk, doses.shape[1])
            columns = np.column_stack([standard[row, node], self.columns[rows[row], 1:]])
            moved = replace(task.take(rows[row]), inputs=self.inputs(columns))
            for values, predict, folds in zip(found, predicts, self.splits, strict=True):
                values[row, node] = predict(moved, folds.of_row[rows[row]])[:, 0]
        return found
