"""The argument `data` as a list of imputations, which must be the same rows and columns."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from narwhals.stable.v2.dependencies import is_pyarrow_table

from kcmc_jax.intake.clusters import label_codes, label_columns
from kcmc_jax.intake.reading import Intake
from kcmc_jax.intake.roles import Roles
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.sources import has_index
from kcmc_jax.tables.table import Table

_SAME_ROWS = "Imputations are the same rows in the same order, and differ only where a gap was."


def read_tables(data: Any, roles: Roles) -> list[Intake]:
    """The one table, or each of a list of them."""
    if isinstance(data, Mapping) and sum(_holds(x, roles.treatment) for x in data.values()) > 1:
        raise TypeError(
            "data maps names to several whole tables. To pool imputations, pass them as a list: "
            "list(tables.values())."
        )
    if not isinstance(data, list | tuple):
        return [Intake(Table(data), roles)]
    intakes = []
    for position, table in enumerate(data):
        with in_imputation(position, len(data)):
            intakes.append(Intake(Table(table), roles))
    if len(intakes) < 2:
        raise ValueError(
            f"data lists {len(intakes)} table(s), but pooling needs at least two imputations. "
            "Pass a single table as it is."
        )
    for position, intake in enumerate(intakes[1:], start=1):
        fault = (
            _other_shape(intakes[0].table, intake.table)
            or _other_index(data[0], data[position])
            or _other_rows(intakes[0], intake)
        )
        if fault:
            raise ValueError(f"data[{position}] {fault}. {_SAME_ROWS}")
    return intakes


@contextmanager
def in_imputation(position: int, count: int) -> Iterator[None]:
    """Say in which of several tables an error arose."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if count == 1 or type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"In data[{position}] of the list of imputations: {error}") from error


def _holds(source: Any, name: Any) -> bool:
    """Whether a value of a mapping is itself a table with that column."""
    if not isinstance(name, Hashable):
        return False
    if is_pyarrow_table(source):
        return name in source.column_names
    return name in (source if isinstance(source, Mapping) else getattr(source, "columns", ()))


def _other_shape(first: Table, other: Table) -> str:
    if other.size != first.size:
        return f"has {other.size:,} rows, but data[0] has {first.size:,}"
    if lacking := [name for name in first.names if name not in other]:
        return f"lacks the column {lacking[0]!r} of data[0]"
    if extra := [name for name in other.names if name not in first]:
        return f"has a column {extra[0]!r} that data[0] lacks"
    return ""


def _other_index(first: Any, other: Any) -> str:
    """Indexes that share no label, as of tables cut from one long table, say nothing."""
    if not (has_index(first) and has_index(other)) or first.index.equals(other.index):
        return ""
    return "has another index than data[0]" if first.index.isin(other.index).any() else ""


def _other_rows(first: Intake, other: Intake) -> str:
    agreements = []
    for name in first.table.names:
        if (pair := _common_codes(first.table, other.table, name)) is None:
            continue
        agreeing = np.mean(pair[0] == pair[1])
        counts = [np.bincount(codes, minlength=pair.max() + 1) for codes in pair]
        is_id = counts[0].max() == 1
        if (counts[0] == counts[1]).all() and agreeing < (1 if is_id else 0.5):
            return f"has the values of column {name!r} in another order than data[0]"
        if counts[0].max() < first.table.size:
            by_chance = counts[0] @ counts[1] / first.table.size**2
            agreements.append((agreeing - by_chance) / (1 - by_chance))  # Cohen's kappa
    if agreements and max(agreements) < 0.5:
        return "agrees with data[0] in no column, so it holds other rows"
    return next((f"differs from data[0] in {role}" for role in _other_design(first, other)), "")


def _other_design(first: Intake, other: Intake) -> Iterator[str]:
    for role in ("cluster", "strata", "counts"):
        pair = [(intake.table.anew(), getattr(intake.roles, role)) for intake in (first, other)]
        if not label_columns(*pair[0], role):
            continue
        if (label_codes(*pair[0], role) != label_codes(*pair[1], role)).any():
            yield role


def _common_codes(first: Table, other: Table, name: Hashable) -> np.ndarray | None:
    """(2, n) a column of both tables in one numbering; None if it cannot be read."""
    try:
        columns = [table.anew().named(name, "data", parser=None) for table in (first, other)]
        values = np.concatenate([_comparable(column) for column in columns])
        return np.unique(values, return_inverse=True)[1].reshape(2, -1)
    except (TypeError, ValueError):  # if it is used, the analysis says what is wrong with it
        return None


def _comparable(column: Column) -> np.ndarray:
    if not column.coded or column.missing.all():
        return np.where(column.missing, np.nan, column.values.astype(float))
    words = np.array([str(label) for label in column.labels] + [""])
    return words[np.where(column.missing, -1, column.values)]
