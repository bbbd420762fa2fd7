"""What became of each unit: its rewards, and whether it ran its course or was lost."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.sequences.aggregates import Aggregate, read_aggregate
from kcmc_jax.intake.panel import Panel
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.parsing import read_numbers
from kcmc_jax.tables.table import Table

_ENDED = (
    "Pass ended=True if their episodes were over, ended=False if they were lost to follow-up, or "
    "a column that says which on each unit's last row."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Courses:
    """The outcome on a panel. Every array has one entry for each of its rows.

    A unit is lost either within a period, whose outcome is then not `seen`, or after it.
    """

    name: str
    aggregate: Aggregate
    discount: float
    reward: np.ndarray  # the row's part of its unit's total, discounted; 0 if it is not known
    seen: np.ndarray
    leaves: np.ndarray  # whether the unit is lost after this row, with its episode not over
    interim: np.ndarray  # the outcome as later periods may know it; NaN where they may not
    gaps: np.ndarray  # where an outcome is missing, and no loss explains that
    notes: tuple[str, ...]
    warnings: tuple[Doubt, ...]

    @property
    def total_name(self) -> str:
        """The total in words."""
        name = f"total {self.name}" if self.aggregate == "sum" else f"final {self.name}"
        return name if self.discount == 1 else f"{name} (discounted by {self.discount:g})"

    @property
    def is_lost(self) -> np.ndarray:
        return self.leaves | ~self.seen

    def take(self, rows: np.ndarray) -> Self:
        present = {x.name: getattr(self, x.name) for x in fields(self)}
        arrays: dict[str, Any] = {
            name: x[rows] for name, x in present.items() if isinstance(x, np.ndarray)
        }
        return replace(self, **arrays)


def read_courses(
    table: Table, panel: Panel, outcome: Hashable, aggregate: Any, discount: Any, ended: Any
) -> Courses:
    """Read the outcome as the arguments of `analyze_sequence` say."""
    if isinstance(discount, bool) or not (isinstance(discount, Real) and 0 < float(discount) <= 1):
        raise ValueError(f"discount must be above 0 and at most 1, not {discount!r}.")
    column = table.named(outcome, "outcome", read_numbers).take(panel.rows)
    values = _values(table, panel, column)
    reading = read_aggregate(panel, str(outcome), values, aggregate)

    is_short = panel.is_last & (panel.period < panel.period_count - 1)
    is_lost = _read_losses(table, panel, ended, is_short, panel.is_last & column.missing)
    factor = float(discount) ** panel.period
    counts = np.ones(len(values), bool)  # the rows whose outcome is part of the total
    if reading.aggregate == "last" or reading.is_hindsight:
        counts = panel.is_last & ~(is_short & is_lost)
        if reading.aggregate == "sum":
            factor = factor + panel.before(factor)
    lacking = counts & column.missing
    seen = ~(lacking & is_lost)
    return Courses(
        name=str(outcome),
        aggregate=reading.aggregate,
        discount=float(discount),
        reward=np.where(counts & ~lacking, values, 0.0) * factor,
        seen=seen,
        leaves=is_lost & seen,
        interim=np.full(len(values), np.nan) if reading.is_hindsight else values,
        gaps=lacking & ~is_lost,
        notes=reading.notes,
        warnings=reading.warnings,
    )


def _values(table: Table, panel: Panel, column: Column) -> np.ndarray:
    """The outcome on the panel's rows, with NaN where it is missing."""
    present = ~column.missing
    if not present.any():
        raise ValueError(f"The outcome, {column.name}, is missing on every row.")
    values = np.full(len(present), np.nan)
    values[present] = table.take(panel.rows[present]).finite(column.take(present))
    return values


def _read_losses(
    table: Table, panel: Panel, ended: Any, is_short: np.ndarray, lacks_outcome: np.ndarray
) -> np.ndarray:
    """The last rows of the units that were lost to follow-up."""
    if ended is None:
        requirement = (
            f"Without ended, every unit must have all {panel.period_count} periods in column "
            f"{panel.period_name!r}"
        )
        panel.refuse(is_short, requirement, f"Its rows stop there. {_ENDED}")
        return np.zeros(len(is_short), bool)
    source = ended if isinstance(ended, bool | np.bool_) else table.resolve(ended)
    column = table.column(source, "ended", read_numbers).take(panel.rows)
    is_over = column.values == 1
    is_open = (column.values == 0) & ~column.missing
    unclear = np.where(column.missing, is_short, panel.is_last & ~(is_over | is_open))
    panel.refuse(unclear, f"On a unit's last row, ended ({column.name}) must be true or false")
    return is_open & (is_short | lacks_outcome)
