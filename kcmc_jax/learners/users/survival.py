"""A user's survival model in scikit-survival's form, fitted out of fold in each arm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from kcmc_jax.intake import Data
from kcmc_jax.learners.folds import Folds
from kcmc_jax.learners.hazards import (
    LEAST_SURVIVAL,
    RiskSets,
    Spells,
    TabulatedHazard,
    spread_times,
)
from kcmc_jax.learners.users.fitting import UserModel
from kcmc_jax.learners.users.inputs import depends_on_layout, inputs_for, reads_treatment
from kcmc_jax.learners.users.inspection import is_frozen
from kcmc_jax.support.threads import chunks

_MOST_TIMES = 100
# With fewer events to learn from, an arm gets Kaplan and Meier's curve.
_FEWEST_EVENTS = 5
# A model returns a value for each of these rows at each of its training times.
_CHUNK_ROWS = 500
_ROUNDING = 1e-6


@dataclass(frozen=True)
class SurvivalModel:
    """The model, the argument that it was passed as, and the spells that it is to learn."""

    argument: str
    model: Any
    data: Data
    spells: Spells

    def hazard(self, folds: Folds) -> TabulatedHazard:
        data = self.data
        spells = self.spells
        times = spread_times(spells.time[spells.ended], _MOST_TIMES)
        marginal = RiskSets(data, spells).marginal()
        values = np.empty((len(times), data.arm_count, len(data)), np.float32)
        for arm, baseline in enumerate(marginal.baselines):
            values[:, arm] = baseline(times)[:, None]
            for train, test in folds.splits(data.arm == arm):
                has_events = spells.ended[train].sum() >= _FEWEST_EVENTS
                if is_frozen(self.model) or (
                    has_events and np.ptp(data.covariates[train], 0).any()
                ):
                    survival = self._survival(arm, train, test, times, folds.seed)
                    values[:, arm, test] = -np.log(np.clip(survival.T, LEAST_SURVIVAL, 1))
        return TabulatedHazard(times, np.maximum.accumulate(values, out=values))

    def _survival(
        self, arm: int, train: np.ndarray, test: np.ndarray, times: np.ndarray, seed: int
    ) -> np.ndarray:
        """The `test` rows' chances of no event by each time, under one arm."""
        data = self.data
        treatment = None
        if data.labels and reads_treatment(self.model, data):
            treatment = np.full(len(data), data.labels[arm])
        inputs = inputs_for(self.model, data, treatment)
        if not depends_on_layout(self.model, data):
            inputs = replace(inputs, values=inputs.values[:, _independent(inputs.values[train])])
        user = UserModel(self.argument, self.model, inputs)
        target = np.empty(len(train), [("event", bool), ("time", float)])
        target["event"] = self.spells.ended[train]
        target["time"] = self.spells.time[train]

        def work() -> np.ndarray:
            fitted = user.fit(train, target, data.weight[train], seed)
            parts = (user.inputs.take(rows) for rows in chunks(test, _CHUNK_ROWS))
            curves = (x for part in parts for x in fitted.predict_survival_function(part))
            return np.array([_read_curve(curve, times) for curve in curves], float)

        survival = user.run(work)
        is_chance = np.abs(survival - 0.5) <= 0.5 + _ROUNDING
        if survival.shape != (len(test), len(times)) or not is_chance.all():
            raise ValueError(
                f"{self.argument} must give each row a survival function with values from 0 to 1."
            )
        if (np.diff(survival) > _ROUNDING).any():
            raise ValueError(f"{self.argument} gave a survival function that rises with time.")
        return survival


def _independent(x: np.ndarray) -> np.ndarray:
    """The columns that no others give, as a category's last does. A Cox model fails on the rest."""
    triangle, order = qr(x - x.mean(axis=0), mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.sort(order[: np.count_nonzero(sizes > _ROUNDING * sizes[0])])


def _read_curve(curve: Any, times: np.ndarray) -> np.ndarray:
    """A step function is 1 before its first time, and refuses any after its last."""
    if not hasattr(curve, "x"):
        return curve(times)
    knots = np.asarray(curve.x)
    passed = np.searchsorted(knots, times, "right")
    return np.where(passed > 0, curve(knots[np.maximum(passed - 1, 0)]), 1.0)
