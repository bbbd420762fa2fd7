"""The arguments `cluster` and `strata`: labels, a column's name, or the names of several."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.intake.design import by_appearance
from kcmc_jax.intake.losses import Removal
from kcmc_jax.intake.roles import Roles, list_names
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.labels import plain_label, refuse_twins
from kcmc_jax.tables.sources import count_rows, has_index
from kcmc_jax.tables.table import Table


@dataclass(frozen=True, repr=False)
class Combination:
    """Columns whose labels together name a cluster, such as a stratum and a unit within it."""

    names: tuple[Hashable, ...]

    def __repr__(self) -> str:
        return repr([plain_label(name) for name in self.names])


def as_combination(table: Table, source: Any, role: str) -> Any:
    """A `Combination` if the source lists names. One as long as the table holds its labels."""
    if not isinstance(source, Collection) or isinstance(source, Mapping) or has_index(source):
        return source
    count = count_rows(source)
    # More entries than the table has columns are labels of the wrong length, and are refused so.
    if count is None or count == table.size or count > table.width:
        return source
    names = list_names(table, source, role)
    if isinstance(source, tuple) and names == [source]:
        return source
    if not all(isinstance(name, Hashable) for name in names):
        raise TypeError(f"{role} takes one array of labels, or a list of the names of columns.")
    if not any(isinstance(name, str) or name in table for name in names):
        return source
    names = table.expand(names)
    for name in names:
        table.require(name, role)
    return Combination(tuple(names))


def label_columns(table: Table, source: Any, role: str) -> list[Column]:
    if isinstance(source, Combination):
        return [table.named(name, role, parser=None) for name in source.names]
    return [] if source is None else [table.column(source, role, parser=None)]


def label_codes(table: Table, source: Any, role: str) -> np.ndarray:
    """Each row's label, numbered in order of appearance."""
    columns = label_columns(table, source, role)
    for column in columns:
        if column.coded:
            refuse_twins(f"{role}, {column.name},", column.distinct()[0], match_case=True)
    codes = by_appearance(columns[0].values)
    for column in columns[1:]:
        codes = by_appearance(codes * len(table) + by_appearance(column.values))
    return codes


def read_clusters(table: Table, roles: Roles, removal: Removal | None = None) -> np.ndarray:
    """Each row's cluster. Surveys number theirs anew in each stratum, so a cluster lies in one."""
    source = roles.cluster
    if source is None:
        return np.arange(len(table))
    codes = label_codes(table, source, "cluster")
    if roles.strata is not None:
        codes = by_appearance(codes * len(table) + label_codes(table, roles.strata, "strata"))
    if codes.max() == 0:
        cause = _why_one(table, source, removal) or "cluster is the same on every row."
        raise ValueError(f"{cause} A standard error needs several clusters.")
    return codes


def _why_one(table: Table, source: Any, removal: Removal | None) -> str:
    """What removed the other clusters, if there were any."""
    if removal is None:
        return ""
    elsewhere = np.zeros(table.size, bool)
    for column in label_columns(removal.whole, source, "cluster"):
        elsewhere |= column.missing | (column.values != column.values[table.rows[0]])
    return removal.explain("every cluster but one", elsewhere) if elsewhere.any() else ""
