"""From a table and the needs of one question to checked arrays."""

import reprlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kcmc_jax.intake.clusters import as_combination, label_columns
from kcmc_jax.intake.counts import counted_rows
from kcmc_jax.intake.data import ContinuousData, Data, DiscreteData
from kcmc_jax.intake.design import SampleDesign
from kcmc_jax.intake.losses import Removal, loss_notes, lost_arms, refuse_unseen_arm
from kcmc_jax.intake.roles import Needs, Roles, list_names, refuse_among_covariates, require_names
from kcmc_jax.intake.rows import (
    blank_rows,
    kept_dropouts,
    kept_gaps,
    required_columns,
    usable_rows,
    weighted_rows,
)
from kcmc_jax.intake.sampling import expanded, read_design
from kcmc_jax.intake.treatments import Treatment, as_arms, as_dose, order_warnings
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.arms import LostArm
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.encoder import Encoder
from kcmc_jax.tables.labels import hidden_twins, plain_label
from kcmc_jax.tables.notation import KnownColumn
from kcmc_jax.tables.numerals import labels_among_numbers
from kcmc_jax.tables.parsing import read_labels, read_numbers
from kcmc_jax.tables.sources import describe_source
from kcmc_jax.tables.table import Table

# The roles that take a column's name or an array.
SOURCES = ("propensity", "logging_prob", "sample_weight", "cluster", "strata", "counts")
_TIME_UNITS = {
    "duration": "days",
    "date": "days since 1970",
    "time of day": "days since midnight",
}


class Intake:
    """A table and its roles. Questions that use the same rows get the same arrays."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self.table = table
        self.covariates = roles.covariate_names(table)
        roles = replace(
            roles,
            cluster=as_combination(table, roles.cluster, "cluster"),
            strata=as_combination(table, roles.strata, "strata"),
        )
        self._described = {name: describe_source(getattr(roles, name)) for name in SOURCES}
        sources = {name: table.resolve(getattr(roles, name)) for name in SOURCES}
        covariates = None if roles.covariates is None else self.covariates
        self.roles = replace(roles, covariates=covariates, **sources)
        self._treatments = Memo[Treatment]()
        self._encodings = Memo[tuple[Encoder, np.ndarray]]()
        self._designs = Memo[tuple[SampleDesign, list[str]]]()

    def check_names(self) -> None:
        """Refuse a name that is no column's, before any question is asked."""
        self.table.require(self.roles.treatment, "treatment")
        for name in self.covariates:
            self.table.require(name, "covariates")
        for role in SOURCES:
            if isinstance(source := getattr(self.roles, role), str):
                self.table.require(source, role)

    def check_outcome(self, names: Sequence[Hashable]) -> None:
        """Refuse an outcome whose columns have another role too."""
        require_names(names)
        for name in map(self.table.key, names):
            if name == self.table.key(self.roles.treatment):
                raise ValueError(f"Column {name!r} is both the outcome and the treatment.")
            refuse_among_covariates("outcome", name, self.covariates)
            if isinstance(self.roles.counts, str) and name == self.roles.counts:
                raise ValueError(f"Column {name!r} is both the outcome and the counts.")

    def required(self, whole: Table, needs: Needs) -> list[Column]:
        """The columns in which a gap costs a row."""
        action, others, covariates = self._columns(whole, needs)
        return required_columns(action, covariates, others, self.roles, needs)

    def read(self, whole: Table, needs: Needs) -> Data:
        """Check the rows that a question can use, in its own view of the `whole` table."""
        roles = self.roles
        action, others, covariates = self._columns(whole, needs)
        columns = [*needs.outcome, action, *others, *covariates]

        required = required_columns(action, covariates, others, roles, needs)
        complete, incomplete = usable_rows(whole, required, covariates, roles, needs)
        counted, uncounted = counted_rows(complete, roles.counts)
        used, weight, weightless = weighted_rows(counted, roles.sample_weight)
        removal = None
        if len(used) < len(whole):
            removal = Removal.of(whole, complete, counted, used, required)
        sampled = expanded(used, weight, roles)
        table = sampled.table
        weight = sampled.weight
        treatment = self._treatment(table, needs, weight, lost_arms(removal, action, needs))
        losses = tuple(loss_notes(removal, action, treatment.arms, needs))
        blank = blank_rows(table, needs.outcome, covariates)
        encoder, encoded = self._encodings.get(
            table.rows, lambda: Encoder.fit(table, self.covariates, weight)
        )
        design, design_notes = self._designs.get(
            table.rows, lambda: read_design(whole, sampled, roles, removal)
        )
        notes = (
            *_reading_notes(columns),
            *_time_units("outcome", needs.outcome),
            *_time_units("treatment", [action] if needs.continuous else []),
            *incomplete,
            *uncounted,
            *weightless,
            *design_notes,
            *losses,
            *kept_gaps(used, covariates),
            *kept_dropouts(used, needs.outcome, blank_rows(used, needs.outcome, covariates)),
            *treatment.notes,
            *_unused_covariates(encoder, roles),
            *_odd_categories(encoder),
        )
        refuse_unseen_arm(table, treatment.arms, treatment.action, needs)
        warnings = (*_unclear_numbers(columns), *order_warnings(treatment.arms, needs.compared))
        return self._data(
            treatment,
            table=table,
            encoder=encoder,
            covariates=encoded,
            design=design,
            blank=blank,
            arguments=self._arguments(needs),
            notes=notes,
            losses=losses,
            left_out={
                "a missing value": len(whole) - len(complete),
                "a count of zero": len(complete) - len(counted),
                "a weight of zero": len(counted) - len(used),
            },
            warnings=warnings,
        )

    def _data(self, treatment: Treatment, **fields: Any) -> Data:
        fields |= {
            "treatment_name": str(self.roles.treatment),
            "action": treatment.action,
            "logging_prob": treatment.logging_prob,
            "propensity_model": self.roles.propensity_model,
        }
        if treatment.arms is None:
            return ContinuousData(**fields)
        return DiscreteData(arms=treatment.arms, propensity=treatment.propensity, **fields)

    def _treatment(
        self, table: Table, needs: Needs, weight: np.ndarray, lost: tuple[LostArm, ...]
    ) -> Treatment:
        def read() -> Treatment:
            if needs.continuous:
                return as_dose(table, self.roles)
            return as_arms(table, self.roles, needs.compared, weight, lost)

        # The arms that a question names can decide which arm a column of propensities is for.
        compared = needs.compared if self.roles.propensity_columns else None
        return self._treatments.get((table.rows, needs.continuous, repr(compared), lost), read)

    def _columns(self, whole: Table, needs: Needs) -> tuple[Column, list[Column], list[Column]]:
        """The treatment, the `_other_columns` and the covariates."""
        parser = read_numbers if needs.continuous else read_labels
        action = whole.named(self.roles.treatment, "treatment", parser)
        others = self._other_columns(whole, needs)
        return action, others, [whole.named(name, "covariates") for name in self.covariates]

    def _other_columns(self, table: Table, needs: Needs) -> list[Column]:
        """Every column in use but the outcome, the treatment and the covariates."""
        roles = self.roles
        columns = []
        if roles.propensity_columns is not None:
            for source in roles.propensity_columns.sources:
                columns.append(table.column(table.resolve(source), "propensity"))
        numeric = {
            "logging_prob": roles.logging_prob,
            "sample_weight": roles.sample_weight,
            "counts": roles.counts,
            "subgroup": table.resolve(needs.subgroup),
        }
        for argument, source in numeric.items():
            if source is not None:
                columns.append(table.column(source, argument))
        for argument, source in needs.inputs.items():
            if not _is_left_out(table, source):
                columns.append(_policy_input(table, source, argument))
        columns += label_columns(table, roles.cluster, "cluster")
        return columns + label_columns(table, roles.strata, "strata")

    def _arguments(self, needs: Needs) -> dict[str, Any]:
        return {
            **self._described,
            "subgroup": describe_source(needs.subgroup),
            "drop_missing": bool(self.roles.drop_missing),
            "keep_missing": bool(self.roles.keep_missing),
        }


def _is_left_out(table: Table, source: Any) -> bool:
    return isinstance(source, KnownColumn) and source.optional and source.name not in table


def _policy_input(table: Table, source: Any, argument: str) -> Column:
    column = table.column(source, argument)
    if isinstance(source, KnownColumn) and source.has_gaps:
        return replace(column, missing=np.zeros(len(table), bool))
    return column


def _reading_notes(columns: list[Column]) -> list[str]:
    names: dict[str, dict[str, None]] = {}
    for column in columns:
        if column.reading:
            names.setdefault(column.reading, {})[column.name.removeprefix("column ")] = None
    return [f"T{reading[1:]}: {', '.join(found)}." for reading, found in names.items()]


def _time_units(role: str, columns: Sequence[Column]) -> Iterator[str]:
    for column in columns:
        quantity = column.notation.quantity
        if unit := _TIME_UNITS.get(quantity):
            yield f"The {role}, {column.name}, is a {quantity}, and its unit is {unit}."


def _unused_covariates(encoder: Encoder, roles: Roles) -> Iterator[str]:
    if roles.covariates is None:
        yield "covariates is None, so nothing is adjusted for."
    if constant := [repr(each.name) for each in encoder.covariates if not each.center]:
        yield f"Left out as constant: {', '.join(constant)}."


def _odd_categories(encoder: Encoder) -> Iterator[str]:
    for covariate in encoder.covariates:
        for check in (labels_among_numbers, hidden_twins):
            if note := check(repr(covariate.name), covariate.categories or ()):
                yield note


def _unclear_numbers(columns: list[Column]) -> Iterator[Doubt]:
    for name, label in {x.name: x.unclear for x in columns if x.unclear is not None}.items():
        yield Doubt(
            "unclear_number",
            f"The point in {label!r}, in {name}, was read as a decimal point, but may separate "
            "thousands on every row. Convert the column to numbers.",
        )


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
