"""The split of the rows for cross-fitting, drawn once and passed to every fit."""

from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.analysis.data.base import Data, by_appearance
from kcmc_jax.inference.cross_validation import assign_folds


@dataclass(frozen=True)
class Folds:
    """Each row's fold, and the seed from which the fits on these folds take their randomness."""

    of_row: np.ndarray
    seed: int

    @property
    def count(self) -> int:
        return int(self.of_row.max()) + 1

    def take(self, rows: np.ndarray) -> "Folds":
        return replace(self, of_row=self.of_row[rows])


def make_folds(data: Data, count: int, seed: int) -> Folds:
    """Draw `count` folds. Clusters stay whole, and each arm is dealt evenly over the folds."""
    _, first_rows = np.unique(data.cluster, return_index=True)
    if len(first_rows) < count:
        units = "rows" if len(first_rows) == len(data) else "clusters"
        raise ValueError(f"folds is {count}, but there are only {len(first_rows)} {units}.")
    draw = np.random.default_rng(seed).random(len(first_rows))
    return Folds(assign_folds(draw, count, by_appearance(data.arm)[first_rows])[data.cluster], seed)
