"""Whom a result is about."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Population:
    """A weight h(x) ≥ 0 on each row. A result is the mean of h times an effect, over that of h.

    A subgroup has the weights 0 and 1. These are not the sampling weights, which say how many
    people a row stands for, and multiply them.
    """

    weight: np.ndarray

    @classmethod
    def everyone(cls, rows: int) -> Self:
        return cls(np.ones(rows))

    @property
    def members(self) -> np.ndarray:
        return self.weight > 0

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.weight))

    @property
    def has_all_rows(self) -> bool:
        return self.size == len(self.weight)

    @property
    def phrase(self) -> str:
        """The end of an estimand's name."""
        return "" if self.has_all_rows else f", in a subgroup of {self.size:,} rows"

    def times(self, factor: np.ndarray) -> Self:
        """The population within a mask, or tilted by a function of the covariates."""
        return type(self)(self.weight * factor)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.weight[rows])
