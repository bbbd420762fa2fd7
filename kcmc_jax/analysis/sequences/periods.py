"""One period's rows on one split, with the fits that know no policy: its action and its losses."""

from dataclasses import dataclass

import numpy as np

from kcmc_jax.learners import Folds


@dataclass(frozen=True, kw_only=True, eq=False)
class FollowUp:
    """The weights that let the units which were followed stand for those which were lost."""

    seen: np.ndarray  # 1{the period's outcome is seen} over its chance
    stays: np.ndarray  # the same for going on to the next period; 1 where the episode is over
    may_leave: np.ndarray  # the rows with a seen outcome whose episode is not over
    chance: np.ndarray  # of both together
    signal: np.ndarray  # the period's outcome in standard units, on which leaving may depend

    @property
    def weight(self) -> np.ndarray:
        return self.seen * self.stays


@dataclass(frozen=True, kw_only=True, eq=False)
class Period:
    """The n units that have a row in one period. The rows that `continue` are the next period's."""

    units: np.ndarray  # their positions among all units
    arm: np.ndarray
    weight: np.ndarray  # the sampling weights
    reward: np.ndarray  # discounted
    so_far: np.ndarray  # the sum of the earlier rewards
    continues: np.ndarray
    folds: Folds
    chances: np.ndarray  # (n, K) of each arm; only approximate if just `taken` was given
    taken: np.ndarray  # of the action taken, after any clipping
    follow_up: FollowUp

    def __len__(self) -> int:
        return len(self.units)

    def at_arm(self, by_arm: np.ndarray) -> np.ndarray:
        """From an (n, K) array, each row's entry for the action that it took."""
        return by_arm[np.arange(len(self)), self.arm]

    def ahead(self, values: np.ndarray, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
        """The next period's values on these rows, and `otherwise` where there is no next row."""
        found = np.broadcast_to(otherwise, len(self)).astype(float)
        found[self.continues] = values
        return found
