"""Whom a result is about."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Population:
    """A weight h(x) ≥ 0 on each row. A result is the mean of h times an effect, over that of h.

    A subgroup has the weights 0 and 1. These are not the sampling weights, which say how many
    people a row stands for, and multiply them.
    """

    weight: np.ndarray
    # Where h is made of a fitted propensity, what each row's action says of the error in h.
    correction: np.ndarray | None = None
    chosen: np.ndarray | None = None  # the rows of the subgroup, if there is one
    trimmed: np.ndarray | None = None  # those of them that were left out for poor overlap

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

    def within(self, rows: np.ndarray) -> Self:
        """The population within a subgroup."""
        chosen = rows if self.chosen is None else rows & self.chosen
        trimmed = None if self.trimmed is None else rows & self.trimmed
        return replace(self._times(rows), chosen=chosen, trimmed=trimmed)

    def without(self, trimmed: np.ndarray) -> Self:
        return replace(self._times(~trimmed), trimmed=trimmed & self.members)

    def tilted(self, factor: np.ndarray, correction: np.ndarray | None) -> Self:
        """The population times a function of the covariates, which has its own `correction`."""
        correction = None if correction is None else self.weight * correction
        return replace(self, weight=self.weight * factor, correction=correction)

    def take(self, rows: np.ndarray) -> Self:
        arrays: list[Any] = [None if x is None else x[rows] for x in vars(self).values()]
        return type(self)(*arrays)

    def _times(self, factor: np.ndarray) -> Self:
        correction = None if self.correction is None else self.correction * factor
        return replace(self, weight=self.weight * factor, correction=correction)
