"""From the arguments `sample_weight`, `cluster`, `strata` and `counts` to a sample's design."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kcmc_jax.intake.clusters import label_codes, label_columns, read_clusters
from kcmc_jax.intake.counts import copies_of, copy_notes, read_counts
from kcmc_jax.intake.design import SampleDesign, first_rows
from kcmc_jax.intake.losses import Removal
from kcmc_jax.intake.roles import Roles
from kcmc_jax.intake.strata import Strata
from kcmc_jax.tables.parsing import read_numbers
from kcmc_jax.tables.table import Table


class Sampled(NamedTuple):
    """The rows of an analysis, with a row repeated for each person whom it stands for."""

    table: Table
    weight: np.ndarray  # with mean 1
    people: np.ndarray | None  # as a `SampleDesign` has it
    notes: list[str]


def expanded(table: Table, weight: np.ndarray, roles: Roles) -> Sampled:
    if roles.counts is None:
        return Sampled(table, weight, None, [])
    copies = copies_of(read_counts(table, roles.counts))
    weight = weight[copies.source] * (1.0 if copies.people is None else copies.people)
    return Sampled(
        table.take(copies.source), weight / weight.mean(), copies.people, copy_notes(copies)
    )


def read_design(
    whole: Table, sampled: Sampled, roles: Roles, removal: Removal | None
) -> tuple[SampleDesign, list[str]]:
    """The design of the rows in use, which are some of the `whole` table's, and notes on it."""
    table = sampled.table
    cluster = read_clusters(table, roles, removal)
    if roles.strata is None:
        return SampleDesign(sampled.weight, cluster, count=sampled.people), sampled.notes
    drawn = _drawn_rows(whole, roles)
    stratum = label_codes(drawn, roles.strata, "strata")
    if roles.cluster is not None:
        sizes = np.bincount(stratum[first_rows(read_clusters(drawn, roles))])
    else:
        sizes = np.bincount(stratum, None if roles.counts is None else _counts(drawn, roles))
    strata = Strata(stratum[np.searchsorted(drawn.rows, table.rows)], sizes)
    if strata.lonely.all():
        raise ValueError(
            f"Each of the {len(sizes):,} strata has a single {_unit(roles)}, so the design leaves "
            "no degree of freedom. Merge similar strata in pairs, or leave strata out."
        )
    notes = [*sampled.notes, *_strata_notes(drawn, stratum, strata, roles)]
    design = SampleDesign(
        sampled.weight, cluster, strata if len(sizes) > 1 else None, sampled.people
    )
    return design, notes


def _drawn_rows(whole: Table, roles: Roles) -> Table:
    """The rows that have a place in the design, whether or not they are in use."""
    columns = label_columns(whole, roles.strata, "strata")
    columns += label_columns(whole, roles.cluster, "cluster")
    labelled = whole.take(~np.logical_or.reduce([column.missing for column in columns]))
    return labelled if roles.counts is None else labelled.take(_counts(labelled, roles) > 0)


def _counts(table: Table, roles: Roles) -> np.ndarray:
    """The counts of rows that may have been dropped for lacking one."""
    column = read_numbers(table.column(roles.counts, "counts"))
    return np.where(column.missing, 0.0, column.values)


def _strata_notes(drawn: Table, stratum: np.ndarray, strata: Strata, roles: Roles) -> Iterator[str]:
    if roles.cluster is not None:
        labels = label_codes(drawn, roles.cluster, "cluster").max() + 1
        if labels < strata.sizes.sum():
            yield (
                f"The {labels:,} label(s) of cluster recur in several strata, so each is read "
                f"within its stratum, which makes {strata.sizes.sum():,} clusters."
            )
    if strata.lonely.any():
        yield (
            f"{strata.lonely.sum():,} of {len(strata.sizes):,} strata have a single "
            f"{_unit(roles)}; the first holds row {drawn.rows[strata.lonely[stratum].argmax()]}. "
            "Each is compared with the mean of the whole sample, which makes the standard errors "
            "conservative."
        )


def _unit(roles: Roles) -> str:
    return "row" if roles.cluster is None else "cluster"
