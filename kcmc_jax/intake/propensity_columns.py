"""The columns of given probabilities, and which arm each belongs to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.labels import word_of
from kcmc_jax.tables.sources import split_columns
from kcmc_jax.tables.table import Table

# Loose enough for probabilities computed in float32, or written with six decimals.
SUM_TOLERANCE = 2e-5


def check_probability(table: Table, values: np.ndarray, name: str) -> np.ndarray:
    """Refuse values outside [0, 1]."""
    table.refuse((values < 0) | (values > 1), f"{name} must lie in [0, 1]", values)
    return values


def check_total(table: Table, probabilities: np.ndarray, name: str) -> np.ndarray:
    """Refuse rows of an (n, K) array that do not sum to 1."""
    total = probabilities.sum(axis=1)
    table.refuse(np.abs(total - 1) > SUM_TOLERANCE, f"{name} must sum to 1 over the arms", total)
    return probabilities


@dataclass(frozen=True)
class PropensityColumns:
    """The sources of the columns, under the names that they came with."""

    sources: tuple[Any, ...]
    names: tuple[Any, ...] = ()  # none for an array
    # pandas numbers columns 0, 1, … by itself, so such names need not mean arms.
    numbered: bool = False

    @classmethod
    def of(cls, propensity: Any) -> Self:
        if isinstance(propensity, Mapping):
            return cls(tuple(propensity.values()), tuple(propensity))
        if (columns := split_columns(propensity)) is None:
            name = propensity if isinstance(propensity, str) else getattr(propensity, "name", None)
            return cls((propensity,), () if name is None else (name,), not isinstance(name, str))
        sources = tuple(columns.values())
        names = tuple(columns)
        numbered = [str(name) for name in names] == [str(k) for k in range(len(names))]
        if not numbered or isinstance(names[0], str):
            return cls(sources, names)
        return cls(sources, names, True) if hasattr(propensity, "columns") else cls(sources)

    def read(self, table: Table, argument: str) -> np.ndarray:
        """The checked columns, in the order given."""
        if not self.sources:
            raise ValueError(f"{argument} has no columns.")
        columns = (table.numbers(table.resolve(x), argument) for x in self.sources)
        matrix = np.column_stack([check_probability(table, x, argument) for x in columns])
        return matrix if len(self.sources) == 1 else check_total(table, matrix, argument)

    def named_arms(self, arms: Arms) -> list[int | None]:
        """The position of the arm that each name is, or None where it is no arm."""
        return [_arm_called(arms, name) for name in self.names]


def _arm_called(arms: Arms, name: Any) -> int | None:
    if isinstance(name, tuple) and name:  # the last level of a MultiIndex
        name = name[-1]
    if (found := arms.find(name)) is not None:
        return found
    words = [word_of(label) for label in arms.labels]
    return words.index(word_of(name)) if word_of(name) in words else None
