"""Intake: from the arguments of an analysis to checked arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.data.base import ContinuousData, Data, DiscreteData, by_appearance
from kcmc_jax.analysis.data.probabilities import (
    propensity_sources,
    read_density,
    read_logging_prob,
    read_propensity,
)
from kcmc_jax.analysis.settings import is_estimator
from kcmc_jax.tables.arms import read_arms
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.encoder import Encoder
from kcmc_jax.tables.parsing import read_labels, read_text, refuse_twins
from kcmc_jax.tables.table import Table, describe_source

_FEWEST_DOSES = 5
# The roles that take a column's name or an array.
_SOURCES = ("propensity", "logging_prob", "sample_weight", "subgroup", "cluster")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What each column or array is for. Most are the arguments of `analyze` of the same name."""

    outcome: Hashable
    treatment: Hashable
    covariates: Iterable[Hashable]
    continuous: bool = False
    treated: Any = None  # the arm of a single column of propensities, if the labels have no order
    inputs: Mapping[str, Any] = field(default_factory=dict)  # a policy's; none may be missing
    propensity: Any = None
    logging_prob: Any = None
    sample_weight: Any = None
    cluster: Any = None
    subgroup: Any = None
    drop_missing: bool = False

    def __post_init__(self) -> None:
        if self.propensity is not None and self.logging_prob is not None:
            raise ValueError("Pass propensity or logging_prob, not both.")
        if isinstance(self.propensity, type):
            raise ValueError(
                f"propensity must be a model such as {self.propensity.__name__}(), not a class."
            )

    @property
    def propensity_model(self) -> Any:
        return self.propensity if is_estimator(self.propensity) else None

    @property
    def propensity_columns(self) -> dict[Hashable, Any]:
        return {} if is_estimator(self.propensity) else propensity_sources(self.propensity)


def read_data(table: Table, roles: Roles) -> Data:
    """Check a table and the arrays that go with it, and return the rows in use."""
    names = _covariate_names(roles.covariates, roles.outcome, roles.treatment)
    arguments = {name: describe_source(getattr(roles, name)) for name in _SOURCES}
    roles = replace(roles, **{name: table.resolve(getattr(roles, name)) for name in _SOURCES})
    columns = _columns_in_use(table, roles, names)
    notes = _reading_notes(columns)
    table = _complete_rows(table, columns, roles.drop_missing, notes)
    table, weight = _weighted_rows(table, roles.sample_weight, notes)
    kind, treatment = (_read_doses if roles.continuous else _read_arms)(table, roles)
    encoder = Encoder.fit(table, names, weight)
    if constant := [repr(each.name) for each in encoder.covariates if not each.center]:
        notes.append(f"Left out as constant: {', '.join(constant)}.")
    return kind(
        table=table,
        outcome_name=str(roles.outcome),
        treatment_name=str(roles.treatment),
        encoder=encoder,
        outcome=table.finite(table.named(roles.outcome, "outcome")),
        covariates=encoder.transform(table),
        weight=weight,
        cluster=_clusters(table, roles.cluster),
        subgroup=_subgroup(table, roles.subgroup),
        propensity_model=roles.propensity_model,
        arguments=arguments | {"drop_missing": bool(roles.drop_missing)},
        notes=tuple(notes),
        **treatment,
    )


def _read_arms(table: Table, roles: Roles) -> tuple[type[Data], dict[str, Any]]:
    arms, action = read_arms(table.named(roles.treatment, "treatment", read_labels))
    matrix, taken = None, None
    if sources := roles.propensity_columns:
        matrix = read_propensity(table, sources, arms, action, roles.treated)
        taken = matrix[np.arange(len(table)), action]
    elif roles.logging_prob is not None:
        taken = read_logging_prob(table, roles.logging_prob)
    fields = {"arms": arms, "action": action, "propensity": matrix, "logging_prob": taken}
    return DiscreteData, fields


def _read_doses(table: Table, roles: Roles) -> tuple[type[Data], dict[str, Any]]:
    column = table.named(roles.treatment, "treatment")
    dose = table.finite(column)
    if (values := len(np.unique(dose))) < _FEWEST_DOSES:
        raise ValueError(
            f"The treatment, {column.name}, takes only {values} value(s), so it has no density. "
            "Use a policy over arms, such as Always(arm) or Discrete(...)."
        )
    if roles.propensity_columns:
        raise ValueError(
            "A continuous action has no propensity array. Pass the density of the action taken as "
            "logging_prob, or a scikit-learn regressor for its mean as propensity."
        )
    density = None if roles.logging_prob is None else read_density(table, roles.logging_prob)
    return ContinuousData, {"action": dose, "logging_prob": density}


def _columns_in_use(table: Table, roles: Roles, covariates: list[Hashable]) -> list[Column]:
    numeric = {name: getattr(roles, name) for name in ("logging_prob", "sample_weight", "subgroup")}
    return [
        table.named(roles.outcome, "outcome"),
        table.named(roles.treatment, "treatment", read_text if roles.continuous else read_labels),
        *(table.named(name, "covariates") for name in covariates),
        *(table.column(source, "propensity") for source in roles.propensity_columns.values()),
        *(table.column(x, argument) for argument, x in numeric.items() if x is not None),
        *(table.column(x, argument, None) for argument, x in roles.inputs.items()),
        *([] if roles.cluster is None else [table.column(roles.cluster, "cluster", None)]),
    ]


def _covariate_names(covariates: Any, outcome: Hashable, treatment: Hashable) -> list[Hashable]:
    if not isinstance(covariates, Iterable):
        raise TypeError(f"covariates must be a list of column names, not {covariates!r}.")
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if isinstance(covariates, set | frozenset):
        names.sort(key=str)  # a set's order differs from one process to the next
    if not all(isinstance(name, Hashable) for name in [outcome, treatment, *names]):
        raise TypeError(
            "outcome, treatment and covariates take names of columns, not their values."
        )
    if outcome == treatment:
        raise ValueError(f"Column {outcome!r} is both the outcome and the treatment.")
    for role, name in (("outcome", outcome), ("treatment", treatment)):
        if name in names:
            raise ValueError(
                f"Column {name!r} is the {role}, so it cannot be among the covariates."
            )
    if repeated := [name for position, name in enumerate(names) if name in names[:position]]:
        raise ValueError(f"Column {repeated[0]!r} is listed twice in covariates.")
    return names


def _reading_notes(columns: list[Column]) -> list[str]:
    names: dict[str, list[str]] = {}
    for column in columns:
        if column.reading:
            names.setdefault(column.reading, []).append(column.name.removeprefix("column "))
    return [f"T{reading[1:]}: {', '.join(found)}." for reading, found in names.items()]


def _complete_rows(table: Table, columns: list[Column], drop: bool, notes: list[str]) -> Table:
    gaps = {column.name: column for column in columns if column.missing.any()}
    if not gaps:
        return table
    incomplete = np.logical_or.reduce([column.missing for column in gaps.values()])
    counts = ", ".join(
        f"{column.missing.sum():,} in {name}" + (f" ({column.reading})" if column.reading else "")
        for name, column in gaps.items()
    )
    if incomplete.all():
        raise ValueError(f"Every row has a missing value: {counts}.")
    if not drop:
        raise ValueError(
            f"{incomplete.sum():,} of {len(table):,} rows have missing values: {counts}; the first "
            f"is row {incomplete.argmax()}. Fill them in, or pass drop_missing=True to drop them."
        )
    notes.append(
        f"Dropped {incomplete.sum():,} of {len(table):,} rows for missing values: {counts}."
    )
    return table.take(~incomplete)


def _weighted_rows(table: Table, source: Any, notes: list[str]) -> tuple[Table, np.ndarray]:
    if source is None:
        return table, np.ones(len(table))
    weight = table.numbers(source, "sample_weight")
    table.refuse(weight < 0, "sample_weight must not be negative", weight)
    kept = weight > 0
    if not kept.any():
        raise ValueError("sample_weight is 0 on every row.")
    if not kept.all():
        notes.append(f"Dropped {(~kept).sum():,} of {len(table):,} rows whose sample_weight is 0.")
    weight = weight[kept] / weight.max()
    return table.take(kept), weight / weight.mean()


def _clusters(table: Table, source: Any) -> np.ndarray:
    if source is None:
        return np.arange(len(table))
    column = table.column(source, "cluster", parser=None)
    if column.coded:
        refuse_twins(f"cluster, {column.name},", column.distinct()[0], match_case=True)
    codes = by_appearance(column.values)
    if codes.max() == 0:
        raise ValueError(
            "cluster is the same on every row; a standard error needs several clusters."
        )
    return codes


def _subgroup(table: Table, source: Any) -> np.ndarray:
    if source is None:
        return np.ones(len(table), bool)
    member = table.numbers(source, "subgroup")
    table.refuse((member != 0) & (member != 1), "subgroup must be true or false", member)
    if not member.any():
        raise ValueError("subgroup holds no row.")
    return member == 1
