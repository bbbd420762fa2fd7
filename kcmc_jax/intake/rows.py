"""Which rows an analysis uses: missing values are refused, dropped or kept, as asked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kcmc_jax.intake.roles import Needs, Roles
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.table import Table


def usable_rows(
    table: Table,
    treatment: Column,
    covariates: list[Column],
    others: list[Column],
    roles: Roles,
    needs: Needs,
) -> tuple[Table, list[str]]:
    """The table without the rows whose gaps cannot be kept, and a note if there are any."""
    if not roles.keep_missing:
        required = [*needs.outcome, treatment, *covariates, *others]
    elif needs.no_dropout:
        required = [*needs.outcome, treatment, *others]
    else:
        required = [treatment, *others]
    gaps = [column for column in required if column.missing.any()]
    if not gaps:
        return table, []
    incomplete = _incomplete(gaps)
    counts = _count_gaps(gaps)
    keep = _advice(covariates, roles, needs)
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


def _advice(covariates: list[Column], roles: Roles, needs: Needs) -> str:
    """What `keep_missing` could do about these gaps."""
    lacks_outcome = _incomplete(needs.outcome).any()
    if roles.keep_missing:
        if lacks_outcome and needs.no_dropout:
            return f" keep_missing=True cannot keep missing outcomes here: {needs.no_dropout}."
        return " keep_missing=True keeps only missing covariates and outcomes."
    keepable = []
    if any(column.missing.any() for column in covariates):
        keepable.append("covariates")
    if lacks_outcome and not needs.no_dropout:
        keepable.append("the outcome")
    if not keepable:
        return ""
    return f" keep_missing=True keeps rows that lack only {' or '.join(keepable)}."


def kept_dropouts(table: Table, outcome: Sequence[Column]) -> list[str]:
    """A note of the rows in use whose outcome is missing, if there are any."""
    missing = _incomplete(outcome)[table.rows]
    if not missing.any():
        return []
    if missing.all():
        raise ValueError(f"The outcome, {outcome[0].name}, is missing on every row.")
    return [
        f"Kept {missing.sum():,} of {len(table):,} rows whose outcome is missing. The "
        "sensitivity model limits hidden effects on taking an action and being observed, together; "
        "with no hidden confounding, outcomes are missing at random given the other columns."
    ]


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


def _incomplete(gaps: Sequence[Column]) -> np.ndarray:
    return np.logical_or.reduce([column.missing for column in gaps])


def _count_gaps(gaps: list[Column]) -> str:
    return ", ".join(
        f"{column.missing.sum():,} in {name}" + (f" ({column.reading})" if column.reading else "")
        for name, column in {column.name: column for column in gaps}.items()
    )
