"""What a user passes as `outcome`, and how it becomes an `Outcome`."""

import abc
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kcmc_jax.analysis.outcomes.base import Outcome
from kcmc_jax.analysis.outcomes.measured import Measured
from kcmc_jax.intake import SampleDesign
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.parsing import read_numbers
from kcmc_jax.tables.table import Table


class OutcomeFamily:
    """What makes outcomes, and is none itself."""

    _not_an_outcome: ClassVar[str]  # the error of passing it as one


class OutcomeSource(abc.ABC):
    """The columns that an outcome is made of. A row with a gap in any of them has no outcome."""

    no_doses: ClassVar[str] = ""  # why the treatment cannot be a dose, if it cannot
    no_dropout: ClassVar[str] = ""  # as in `Needs`
    about_gaps: ClassVar[str] = ""

    @staticmethod
    def of(outcome: Any) -> "OutcomeSource":
        """The argument `outcome`, where anything but a source is a column's name."""
        if isinstance(outcome, OutcomeFamily):
            raise TypeError(outcome._not_an_outcome)
        return outcome if isinstance(outcome, OutcomeSource) else _OneColumn(outcome)

    @property
    @abc.abstractmethod
    def names(self) -> tuple[Hashable, ...]:
        """The names of its columns, which can have no other role."""

    def columns(self, table: Table) -> list[Column]:
        return [table.named(name, "outcome", read_numbers) for name in self.names]

    @abc.abstractmethod
    def read(self, table: Table, columns: list[Column], design: SampleDesign) -> Outcome:
        """The checked outcome, from its `columns` on the rows in use.

        They have gaps only under `keep_missing`.
        """


@dataclass(frozen=True)
class _OneColumn(OutcomeSource):
    name: Hashable

    @property
    def names(self) -> tuple[Hashable, ...]:
        return (self.name,)

    def read(self, table: Table, columns: list[Column], design: SampleDesign) -> Outcome:
        (column,) = columns
        observed = ~column.missing
        if observed.all():
            values = table.finite(column)
        else:
            seen = table.take(observed).finite(column.take(observed))
            # One of its own values, so that its range and its number of values stay as they are.
            values = np.full(len(table), np.quantile(seen, 0.5, method="lower"))
            values[observed] = seen
        return Measured(name=str(self.name), values=values, observed=observed, design=design)
