"""The worst-case gain of any policy over the baseline, as a mean of one score for each row.

The actions are the K arms and, last, keeping current practice. Its outcome is the row's own, which
no confounding can move. Where a policy takes an action more often than the baseline does, the worst
case is that action's lower bound, and where less often, its upper bound.
"""

from typing import Any, NamedTuple

import numpy as np


class Gains(NamedTuple):
    """Arrays of shape (n, K + 1), signed so that more is better."""

    worst: np.ndarray
    best: np.ndarray  # needed only for the actions that the baseline takes
    in_use: np.ndarray  # the baseline's chances; 0 if there is none

    def of(self, chances: Any) -> Any:
        """Each row's score under a policy with these chances, in NumPy or in JAX."""
        change = chances - self.in_use
        return (change * (change >= 0) * self.worst + change * (change < 0) * self.best).sum(axis=1)

    @property
    def by_action(self) -> np.ndarray:
        """Each row's score if it surely takes each action."""
        given_up = self.in_use * self.best
        return (1 - self.in_use) * self.worst - (given_up.sum(axis=1, keepdims=True) - given_up)

    def less(self, costs: np.ndarray) -> "Gains":
        """The same when the policy and the baseline both pay for their actions."""
        return Gains(self.worst - costs, self.best - costs, self.in_use)
