"""Which rows an analysis uses: missing values are refused, dropped or kept, as asked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kcmc_jax.intake.roles import Needs, Roles
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.table import Table

NOT_FOR_CENSORING = (
    "keep_missing is not for censoring, where an outcome is missing because follow-up ended: early "
    "events are seen and late survivors are not, so keeping or dropping those rows biases the "
    "result. Then pass TimeToEvent(time, event).risk(t), or its restricted_mean(t), as the outcome."
)


def required_columns(
    treatment: Column, covariates: list[Column], others: list[Column], roles: Roles, needs: Needs
) -> list[Column]:
    """The columns whose gaps cannot be kept."""
    if not roles.keep_missing:
        return [*needs.outcome, treatment, *covariates, *others]
    if needs.no_dropout:
        return [*needs.outcome, treatment, *others]
    return [treatment, *others]


def usable_rows(
    table: Table, required: list[Column], covariates: list[Column], roles: Roles, needs: Needs
) -> tuple[Table, list[str]]:
    """The table without the rows that lack a `required` value, and a note if there are any."""
    gaps = [column for column in required if column.missing.any()]
    if not gaps:
        return table, []
    incomplete = _incomplete(gaps)
    counts = _count_gaps(gaps)
    keep = _advice(covariates, roles, needs)
    if incomplete.all():
        raise ValueError(f"Every row has a missing value: {counts}.{keep}")
    if not roles.drop_missing:
        blank = describe_blank_rows(table, blank_rows(table, needs.outcome, covariates))
        raise ValueError(
            f"{incomplete.sum():,} of {len(table):,} rows have missing values: {counts}; the first "
            f"is row {incomplete.argmax()}. Fill them in, or pass drop_missing=True to drop "
            f"them.{keep} {blank}".rstrip()
        )
    note = f"Dropped {incomplete.sum():,} of {len(table):,} rows for missing values: {counts}."
    return table.take(~incomplete), [note]


def _advice(covariates: list[Column], roles: Roles, needs: Needs) -> str:
    """What `keep_missing` could do about these gaps."""
    lacks_outcome = _incomplete(needs.outcome).any()
    caveat = f" {needs.about_gaps or NOT_FOR_CENSORING}" if lacks_outcome else ""
    if roles.keep_missing:
        if lacks_outcome and needs.no_dropout:
            return (
                f" keep_missing=True cannot keep missing outcomes here: {needs.no_dropout}.{caveat}"
            )
        return f" keep_missing=True keeps only missing covariates and outcomes.{caveat}"
    keepable = []
    if any(column.missing.any() for column in covariates):
        keepable.append("covariates")
    if lacks_outcome and not needs.no_dropout:
        keepable.append("the outcome")
    if not keepable:
        return caveat if needs.about_gaps else ""
    return f" keep_missing=True keeps rows that lack only {' or '.join(keepable)}.{caveat}"


def blank_rows(table: Table, outcome: Sequence[Column], covariates: list[Column]) -> np.ndarray:
    """Which rows in use lack the outcome and every covariate, as an unfilled form does."""
    blank = _incomplete(outcome)[table.rows]
    if not (covariates and blank.any()):
        return np.zeros(len(table), bool)
    return blank & np.logical_and.reduce([x.missing for x in covariates])[table.rows]


def describe_blank_rows(table: Table, blank: np.ndarray) -> str:
    if not blank.any():
        return ""
    return (
        f"{blank.sum():,} of {len(table):,} rows are blank, with no outcome and no covariate; the "
        f"first is row {table.rows[blank.argmax()]}. They tell nothing, so remove them from the "
        "table."
    )


def kept_dropouts(table: Table, outcome: Sequence[Column], blank: np.ndarray) -> list[str]:
    """A note of the rows in use whose outcome is missing, if there are any."""
    missing = _incomplete(outcome)[table.rows]
    if not missing.any():
        return []
    if missing.all():
        raise ValueError(f"The outcome, {outcome[0].name}, is missing on every row{_left(table)}.")
    note = (
        f"Kept {missing.sum():,} of {len(table):,} rows whose outcome is missing. The "
        "sensitivity model limits hidden effects on taking an action and being observed, together; "
        "with no hidden confounding, outcomes are missing at random given the other columns. "
        f"{NOT_FOR_CENSORING} {describe_blank_rows(table, blank)}"
    )
    return [note.rstrip()]


def weighted_rows(table: Table, source: Any) -> tuple[Table, np.ndarray, list[str]]:
    """The rows of positive weight, their weights with mean 1, and a note of any others."""
    if source is None:
        return table, np.ones(len(table)), []
    weight = table.numbers(source, "sample_weight")
    table.refuse(weight < 0, "sample_weight must not be negative", weight)
    kept = weight > 0
    if not kept.any():
        raise ValueError(f"sample_weight is 0 on every row{_left(table)}.")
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


def _left(table: Table) -> str:
    dropped = table.size - len(table)
    return f" that is left after {dropped:,} were dropped" if dropped else ""


def _incomplete(gaps: Sequence[Column]) -> np.ndarray:
    return np.logical_or.reduce([column.missing for column in gaps])


def _count_gaps(gaps: list[Column]) -> str:
    return ", ".join(
        f"{column.missing.sum():,} in {name}" + (f" ({column.reading})" if column.reading else "")
        for name, column in {column.name: column for column in gaps}.items()
    )
