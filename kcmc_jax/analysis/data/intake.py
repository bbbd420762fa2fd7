"""Intake: from the arguments of an analysis to checked arrays."""

import reprlib
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.data.base import ContinuousData, Data, DiscreteData, by_appearance
from kcmc_jax.analysis.data.probabilities import read_density, read_logging_prob, read_propensity
from kcmc_jax.analysis.data.roles import Roles, list_names
from kcmc_jax.analysis.data.rows import kept_gaps, read_outcome, usable_rows, weighted_rows
from kcmc_jax.analysis.data.spikes import FEWEST_DOSES
from kcmc_jax.tables.arms import Arms, read_arms
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.encoder import Encoder
from kcmc_jax.tables.labels import plain_label, refuse_twins
from kcmc_jax.tables.notation import KnownColumn
from kcmc_jax.tables.parsing import read_labels, read_numbers
from kcmc_jax.tables.sources import describe_source
from kcmc_jax.tables.table import Table

# The roles that take a column's name or an array.
_SOURCES = ("propensity", "logging_prob", "sample_weight", "subgroup", "cluster")
_TIME_UNITS = {
    "duration": "days",
    "date": "days since 1970",
    "time of day": "days since midnight",
}


def read_data(table: Table, roles: Roles) -> Data:
    """Check a table and the arrays that go with it, and return the rows in use."""
    names = roles.covariate_names(table)
    arguments: dict[str, Any] = {name: describe_source(getattr(roles, name)) for name in _SOURCES}
    arguments |= {name: bool(getattr(roles, name)) for name in ("drop_missing", "keep_missing")}
    roles = replace(roles, **{name: table.resolve(getattr(roles, name)) for name in _SOURCES})
    required = _required_columns(table, roles)
    covariates = [table.named(name, "covariates") for name in names]
    table, incomplete = usable_rows(table, required, covariates, roles)
    table, weight, weightless = weighted_rows(table, roles.sample_weight)
    kind, treatment = (
        _read_doses(table, roles) if roles.continuous else _read_arms(table, roles, weight)
    )
    encoder, encoded = Encoder.fit(table, names, weight)
    outcome, observed, dropouts = read_outcome(table, required[0].take(table.rows))
    notes = (
        *_reading_notes([*required, *covariates]),
        *_time_units(required[: 1 + roles.continuous]),
        *incomplete,
        *weightless,
        *kept_gaps(table, covariates),
        *dropouts,
        *treatment.pop("notes", ()),
        *_unused_covariates(encoder, roles),
    )
    return kind(
        outcome_name=str(roles.outcome),
        treatment_name=str(roles.treatment),
        encoder=encoder,
        outcome=outcome,
        observed=observed,
        covariates=encoded,
        weight=weight,
        cluster=_clusters(table, roles.cluster),
        subgroup=_subgroup(table, roles.subgroup),
        propensity_model=roles.propensity_model,
        arguments=arguments,
        notes=notes,
        warnings=(*_unclear_numbers([*required, *covariates]), *treatment.pop("warnings", ())),
        table=table.detached(),
        **treatment,
    )


def _required_columns(table: Table, roles: Roles) -> list[Column]:
    """The outcome, the treatment, and then every other column in use but the covariates."""
    numeric = {name: getattr(roles, name) for name in ("logging_prob", "sample_weight", "subgroup")}
    chances = () if roles.propensity_columns is None else roles.propensity_columns.sources
    inputs = {name: x for name, x in roles.inputs.items() if not _is_left_out(table, x)}
    return [
        table.named(roles.outcome, "outcome", read_numbers),
        table.named(
            roles.treatment, "treatment", read_numbers if roles.continuous else read_labels
        ),
        *(table.column(table.resolve(source), "propensity") for source in chances),
        *(table.column(x, argument) for argument, x in numeric.items() if x is not None),
        *(_policy_input(table, x, argument) for argument, x in inputs.items()),
        *([] if roles.cluster is None else [table.column(roles.cluster, "cluster", None)]),
    ]


def _is_left_out(table: Table, source: Any) -> bool:
    return isinstance(source, KnownColumn) and source.optional and source.name not in table


def _policy_input(table: Table, source: Any, argument: str) -> Column:
    column = table.column(source, argument)
    if isinstance(source, KnownColumn) and source.has_gaps:
        return replace(column, missing=np.zeros(len(table), bool))
    return column


def _read_arms(table: Table, roles: Roles, weight: np.ndarray) -> tuple[type[Data], dict[str, Any]]:
    arms, action = read_arms(table.named(roles.treatment, "treatment", read_labels))
    fields = {"arms": arms, "action": action, "propensity": None, "logging_prob": None}
    if (columns := roles.propensity_columns) is not None:
        treated = _named_treated(arms, roles)
        matrix, notes = read_propensity(table, columns, arms, action, weight, treated)
        taken = matrix[np.arange(len(table)), action]
        fields |= {"propensity": matrix, "logging_prob": taken, "notes": notes}
    elif roles.logging_prob is not None:
        fields["logging_prob"] = read_logging_prob(table, roles.logging_prob)
    return DiscreteData, fields | {"warnings": tuple(_doubtful_order(arms, roles))}


def _named_treated(arms: Arms, roles: Roles) -> int | None:
    """The arm that the user made the treated one of two, by naming it or the other."""
    treated, control = roles.compared or (None, None)
    if treated is not None:
        return arms.position(treated)
    return None if control is None or len(arms) > 2 else 1 - arms.position(control)


def _doubtful_order(arms: Arms, roles: Roles) -> Iterator[str]:
    unnamed = roles.compared is not None and all(label is None for label in roles.compared)
    if unnamed and arms.marked is not None and arms.order_in_doubt:
        treated, control = arms.labels[arms.marked], arms.labels[1 - arms.marked]
        yield (
            f"{treated!r} was taken as treated and {control!r} as control, only because the "
            "categories are in that order, which may come from a file's codes. Say which arm is "
            "treated, as in policy=ATE(treated=...)."
        )


def _read_doses(table: Table, roles: Roles) -> tuple[type[Data], dict[str, Any]]:
    column = table.named(roles.treatment, "treatment", read_numbers)
    dose = table.finite(column)
    if (values := len(np.unique(dose))) < FEWEST_DOSES:
        raise ValueError(
            f"The treatment, {column.name}, takes only {values} value(s), so it has no density. "
            "Use a policy over arms, such as Always(arm) or Discrete(...)."
        )
    if roles.propensity_columns is not None:
        raise ValueError(
            "A continuous action has no propensity array. Pass the density of the action taken as "
            "logging_prob, or a scikit-learn regressor for its mean as propensity."
        )
    density = None if roles.logging_prob is None else read_density(table, roles.logging_prob)
    return ContinuousData, {"action": dose, "logging_prob": density}


def _reading_notes(columns: list[Column]) -> list[str]:
    names: dict[str, dict[str, None]] = {}
    for column in columns:
        if column.reading:
            names.setdefault(column.reading, {})[column.name.removeprefix("column ")] = None
    return [f"T{reading[1:]}: {', '.join(found)}." for reading, found in names.items()]


def _time_units(columns: list[Column]) -> Iterator[str]:
    for role, column in zip(("outcome", "treatment"), columns, strict=False):
        if unit := _TIME_UNITS.get(quantity := column.notation.quantity):
            yield f"The {role}, {column.name}, is a {quantity}, and its unit is {unit}."


def _unused_covariates(encoder: Encoder, roles: Roles) -> Iterator[str]:
    if roles.covariates is None:
        yield "covariates is None, so nothing is adjusted for."
    if constant := [repr(each.name) for each in encoder.covariates if not each.center]:
        yield f"Left out as constant: {', '.join(constant)}."


def _unclear_numbers(columns: list[Column]) -> Iterator[str]:
    for name, label in {x.name: x.unclear for x in columns if x.unclear is not None}.items():
        yield (
            f"The point in {label!r}, in {name}, was read as a decimal point, but may separate "
            "thousands on every row. Convert the column to numbers."
        )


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
    member = read_members(table, source)
    if not member.any():
        raise ValueError("subgroup holds no row.")
    return member


def read_members(table: Table, source: Any) -> np.ndarray:
    """Which rows are in a subgroup."""
    member = table.numbers(source, "subgroup")
    table.refuse((member != 0) & (member != 1), "subgroup must be true or false", member)
    return member == 1


def covariate_positions(data: Data, names: Any, argument: str) -> list[int]:
    """The positions among the covariates of the names that the user gave as `argument`."""
    known = data.encoder.names
    listed = list_names(data.table, names, argument) if isinstance(names, Iterable) else [names]
    if not listed:
        raise ValueError(f"{argument} names no covariate.")
    if not all(isinstance(name, Hashable) for name in listed):
        raise TypeError(f"{argument} takes names of covariates, not their values.")
    labels = [plain_label(name) for name in data.table.expand(listed)]
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(
            f"{argument}: {unknown[0]!r} is not among the covariates {reprlib.repr(known)}."
        )
    return sorted({known.index(label) for label in labels})
