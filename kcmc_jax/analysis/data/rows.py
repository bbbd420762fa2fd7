"""Which rows an analysis uses: missing values are refused, dropped or kept, as asked."""

from typing import Any

import numpy as np

from kcmc_jax.analysis.data.roles import Roles
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.table import Table


def usable_rows(
    table: Table, required: list[Column], covariates: list[Column], roles: Roles
) -> tuple[Table, list[str]]:
    """The table without the rows whose gaps cannot be kept, and a note if there are any."""
    columns = required if roles.keep_missing else [*required[:2], *covariates, *required[2:]]
    gaps = [column for column in columns if column.missing.any()]
    if not gaps:
        return table, []
    incomplete, counts = _incomplete(gaps), _count_gaps(gaps)
    keepable = not roles.keep_missing and any(column.missing.any() for column in covariates)
    keep = " keep_missing=True keeps rows that lack only covariates." if keepable else ""
    if incomplete.all():
        raise ValueError(f"Every row has a missing value: {counts}.{keep}")
    if not roles.drop_missing:
        keep = " keep_missing=True keeps only missing covariates." if roles.keep_missing else keep
        raise ValueError(
            f"{incomplete.sum():,} of {len(table):,} rows have missing values: {counts}; the first "
            f"is row {incomplete.argmax()}. Fill them in, or pass drop_missing=True to drop "
            f"them.{keep}"
        )
    note = f"Dropped {incomplete.sum():,} of {len(table):,} rows for missing values: {counts}."
    return table.take(~incomplete), [note]


def weighted_rows(table: Table, source: Any) -> tuple[Table, np.ndarray, list[str]]:
    """The rows of positive weight, their weights with mean 1, and a note of any others."""
    if source is None:
        return table, np.ones(len(table)), []
    weight = table.numbers(source, "sample_weight")
    table.refuse(weight < 0, "sample_weight must not be negative", weight)
    kept = weight > 0
    if not kept.any():
        raise ValueError("sample_weight is 0 on every row.")
    note = f"Dropped {(~kept).sum():,} of {len(table):,} rows whose sample_weight is 0."
    weight = weight[kept] / weight.max()
    return table.take(kept), weight / weight.mean(), [] if kept.all() else [note]


def kept_gaps(table: Table, covariates: list[Column]) -> list[str]:
    """A note of the covariates' missing cells on the rows in use, if there are any."""
    gaps = [x.take(table.rows) for x in covariates if x.missing[table.rows].any()]
    if not gaps:
        return []
    cells = sum(column.missing.sum() for column in gaps)
    return [
        f"Kept {cells:,} missing cell(s) on {_incomplete(gaps).sum():,} of {len(table):,} rows: "
        f"{_count_gaps(gaps)}. Being missing is adjusted for, but the unseen values are not: this "
        "assumes that they confound no more than the sensitivity model allows."
    ]


def _incomplete(gaps: list[Column]) -> np.ndarray:
    return np.logical_or.reduce([column.missing for column in gaps])


def _count_gaps(gaps: list[Column]) -> str:
    return ", ".join(
        f"{column.missing.sum():,} in {name}" + (f" ({column.reading})" if column.reading else "")
        for name, column in {column.name: column for column in gaps}.items()
    )
