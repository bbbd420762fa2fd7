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
    gaps = [column for column in columns[roles.keeps_dropouts :] if column.missing.any()]
    if not gaps:
        return table, []
    incomplete, counts = _incomplete(gaps), _count_gaps(gaps)
    keep = _advice(required[0], covariates, roles)
    if incomplete.all():
        raise ValueError(f"Every row has a missing value: {counts}.{keep}")
    if not roles.drop_missing:
        raise ValueError(
            f"{incomplete.sum():,} of {len(table):,} rows have missing values: {counts}; the first "
            f"is row {incomplete.argmax()}. Fill them in, or pass drop_missing=True to drop "
            f"them.{keep}"
        )
    note = f"Dropped {incomplete.sum():,} of {len(table):,} rows for missing values: {counts}."
    return table.take(~incomplete), [note]


def _advice(outcome: Column, covariates: list[Column], roles: Roles) -> str:
    """What `keep_missing` could do about these gaps."""
    if roles.keep_missing:
        if outcome.missing.any() and roles.no_dropout:
            return f" keep_missing=True cannot keep missing outcomes here: {roles.no_dropout}."
        return " keep_missing=True keeps only missing covariates and outcomes."
    keepable = {"covariates": covariates, "the outcome": [] if roles.no_dropout else [outcome]}
    lacking = [name for name, found in keepable.items() if any(x.missing.any() for x in found)]
    return (
        f" keep_missing=True keeps rows that lack only {' or '.join(lacking)}." if lacking else ""
    )


def read_outcome(table: Table, column: Column) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The outcome with a stand-in for its gaps, where it was observed, and a note of any gaps."""
    observed = ~column.missing
    if observed.all():
        return table.finite(column), observed, []
    if not observed.any():
        raise ValueError(f"The outcome, {column.name}, is missing on every row.")
    seen = table.take(observed).finite(column.take(observed))
    # One of its own values, so that its range and its number of values stay as they are.
    outcome = np.full(len(table), np.quantile(seen, 0.5, method="lower"))
    outcome[observed] = seen
    note = (
        f"Kept {column.missing.sum():,} of {len(table):,} rows whose outcome is missing. The "
        "sensitivity model limits hidden effects on taking an action and being observed, together; "
        "with no hidden confounding, outcomes are missing at random given the other columns."
    )
    return outcome, observed, [note]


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
