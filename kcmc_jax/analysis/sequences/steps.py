"""One policy in one period: what it chooses, and what is predicted of the rest of the course."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kcmc_jax.analysis.estimation.augmentation import shift_slopes
from kcmc_jax.analysis.outcomes import Predictions
from kcmc_jax.analysis.sequences.periods import Period
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.models import Model, Tan


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """All of it is free of the level. Arrays of shape (n, K) hold a value under every arm.

    `Logged()` takes the arm that was taken, and its period has a chance of 1 for that arm.
    """

    period: Period
    policy: np.ndarray  # (n, K) the chance that it gives each arm
    is_logged: bool
    has_history: bool  # whether the fits had any column
    target: np.ndarray  # the reward, plus the next period's `value`
    mean: np.ndarray  # (n, K) the regression of that, which is the rewards to come
    spread: np.ndarray  # (n, K) the mean absolute residual of what a worst case reweights
    room: np.ndarray  # (n, K) a measure of how far the later periods' worst cases can move `mean`
    predictions: Predictions  # of the target, on this period's own arms
    arms: np.ndarray  # the positions of those
    cells: np.ndarray  # groups of rows that are alike in their history and in their predictions

    @cached_property
    def value(self) -> np.ndarray:
        """The rewards to come under the policy, with no hidden confounding."""
        return self.over_policy(self.mean)

    @cached_property
    def chosen(self) -> np.ndarray:
        """The policy's chance of the action that was taken."""
        return self.period.at_arm(self.policy)

    @property
    def ratio(self) -> np.ndarray:
        return self.chosen / self.period.taken

    @cached_property
    def needed(self) -> np.ndarray:
        """The positions of the arms that the policy gives any chance."""
        return np.flatnonzero(self.policy.any(axis=0))

    @cached_property
    def unit(self) -> float:
        """The scale in which the features of a linear fit are measured."""
        known = self.period.follow_up.weight > 0
        return float(np.hypot(self.target[known].std(), self.spread.mean())) or 1.0

    def over_policy(self, by_arm: np.ndarray) -> np.ndarray:
        return np.einsum("nk,nk->n", self.policy, by_arm)

    def hidden_share(self, model: Model, chance: np.ndarray) -> np.ndarray:
        """How much of the weight 1/p a model can move. `Tan` spares the row's own share p."""
        if self.is_logged:
            return np.zeros(chance.shape)
        return 1 - chance if isinstance(model, Tan) else np.ones(chance.shape)

    def jumps(self, gamma: float) -> list[np.ndarray]:
        """For a target with two values, the features (n, K) in which its quantiles are linear."""
        found = []
        for jump in self.predictions.steps(1 / (1 + gamma)):
            found.append(np.zeros(self.mean.shape))
            found[-1][:, self.arms] = self.unit * jump
        return found

    def regress(
        self, values: np.ndarray, features: list[np.ndarray], factor: np.ndarray | None = None
    ) -> np.ndarray:
        """An out-of-fold linear fit (n, K) in each needed arm, on features in the outcome's unit.

        The rows are weighted for losses, or by another `factor`. It is 0 if the values are.
        """
        period = self.period
        factor = period.follow_up.weight if factor is None else factor
        weight = period.weight * factor * (self.chosen > 0)
        fitted = np.zeros(self.mean.shape)
        if not values[weight > 0].any():
            return fitted
        pooled = np.average(values, weights=weight)
        for arm in self.needed:
            x = np.column_stack([feature[:, arm] for feature in features])
            fitted[:, arm] = self._line(values, x, weight * (period.arm == arm), pooled)
        return fitted

    def completed(self, residual: np.ndarray) -> np.ndarray:
        """A residual that is known where the unit was followed, as one that stands for all rows.

        Leaving may depend on the period's outcome, so a fit on that stands in for those who left.
        """
        follow_up = self.period.follow_up
        expected = np.zeros(len(residual))
        if (follow_up.stays != 1).any():
            weight = self.period.weight * follow_up.weight * follow_up.may_leave * self.ratio
            x = np.column_stack([self.unit * follow_up.signal, self.period.at_arm(self.mean)])
            expected = self._line(residual, x, weight, 0.0)
        return follow_up.seen * (expected + follow_up.stays * (residual - expected))

    def _line(
        self, values: np.ndarray, x: np.ndarray, weight: np.ndarray, pooled: float
    ) -> np.ndarray:
        """The fit on all rows, which is shrunk toward `pooled` with the weight of one row."""
        rows = np.flatnonzero(weight)
        if not len(rows):
            return np.full(len(values), pooled)
        weight = weight[rows] * (effective_size(weight[rows]) / weight[rows].sum())
        x = x - np.average(x[rows], axis=0, weights=weight)
        x /= np.maximum(x[rows].std(axis=0), self.unit)
        folds = self.period.folds
        slopes = shift_slopes(x[rows], values[rows], pooled, weight, folds, rows)[folds.of_row]
        return slopes[:, 0] + np.einsum("nf,nf->n", slopes[:, 1:], x)
