"""What every default fit of one analysis shares: its inputs and its splits of the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.data.base import by_appearance
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.groups import group_indicators, with_repeats_clustered
from kcmc_jax.analysis.nuisance.learner.inputs import Inputs
from kcmc_jax.analysis.nuisance.learner.stack import CrossFit, cross_fit
from kcmc_jax.analysis.nuisance.learner.task import Task


@dataclass(frozen=True)
class Regressions:
    """The default learner, set up for regressions on the columns `x` of some data."""

    data: Data
    x: np.ndarray
    splits: Sequence[Folds]
    tick: Callable[[], Any] = lambda: None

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
            offset=offset + np.zeros(len(data)),
        )

    def by_arm(self, task: Task, predictor: np.ndarray) -> np.ndarray:
        """A task's (n, K) predictor with its columns in the order of the data's arms."""
        position = np.zeros(self.data.arm_count, int)
        position[self.data.arm] = task.arm
        return predictor[:, position]

    def fit(self, task: Task, *, flexible: bool = True, boost: bool = True) -> CrossFit:
        fitted = cross_fit(task, self.inputs, self.splits, flexible=flexible, boost=boost)
        self.tick()
        return fitted
