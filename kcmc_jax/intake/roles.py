"""What each column of a table, and each array that goes with it, is for."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from kcmc_jax.intake.propensity_columns import PropensityColumns
from kcmc_jax.support.estimators import check_estimator, is_estimator
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.kinds import ColumnLike, Names
from kcmc_jax.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The roles that hold for every question. Each is the argument of `analyze` of its name."""

    treatment: Hashable
    covariates: Names | None
    propensity: Any = None
    logging_prob: ColumnLike = None
    sample_weight: ColumnLike = None
    cluster: ColumnLike = None
    strata: ColumnLike = None
    counts: ColumnLike = None
    drop_missing: bool = False
    keep_missing: bool = False

    def __post_init__(self) -> None:
        if self.propensity is not None and self.logging_prob is not None:
            raise ValueError("Pass propensity or logging_prob, not both.")
        if (
            all(isinstance(x, str) for x in (self.counts, self.sample_weight))
            and self.counts == self.sample_weight
        ):
            raise ValueError(f"Column {self.counts!r} is both counts and sample_weight. Pass one.")
        check_estimator("propensity", self.propensity)
        if isinstance(self.propensity, type):
            raise ValueError(
                f"propensity must be a model such as {self.propensity.__name__}(), not a class."
            )

    @property
    def propensity_model(self) -> Any:
        return self.propensity if is_estimator(self.propensity) else None

    @cached_property
    def propensity_columns(self) -> PropensityColumns | None:
        if self.propensity is None or is_estimator(self.propensity):
            return None
        return PropensityColumns.of(self.propensity)

    def covariate_names(self, table: Table) -> list[Hashable]:
        """The table's own names for the covariates, with one for each column of a matrix."""
        names = [] if self.covariates is None else list_names(table, self.covariates, "covariates")
        require_names([self.treatment, *names])
        names = table.expand(names)
        refuse_among_covariates("treatment", table.key(self.treatment), names)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"Column {repeated[0]!r} is listed twice in covariates.")
        return names


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What one question needs of the table. A gap in any of it may cost a row."""

    outcome: Sequence[Column]
    subgroup: ColumnLike = None
    continuous: bool = False  # whether the treatment is read as a dose
    # If two arms are compared: the treated and the control, each None unless the user named it.
    compared: tuple[Any, Any] | None = None
    inputs: Mapping[str, Any] = field(default_factory=dict)  # the columns that a policy reads
    no_dropout: str = ""  # why rows without an outcome cannot be kept, if they cannot
    about_gaps: str = ""  # what to say of such rows, in place of the usual caveat on censoring


def require_names(names: Iterable[object]) -> None:
    if not all(isinstance(name, Hashable) for name in names):
        raise TypeError(
            "outcome, treatment and covariates take names of columns, not their values."
        )


def refuse_among_covariates(role: str, name: Hashable, covariates: list[Hashable]) -> None:
    if name in covariates:
        raise ValueError(f"Column {name!r} is the {role}, so it cannot be among the covariates.")


def list_names(table: Table, names: Any, argument: str) -> list[Any]:
    """One name of a column, or any collection of them, as a list."""
    if not isinstance(names, Iterable):
        raise TypeError(f"{argument} must be a list of column names, not {names!r}.")
    if isinstance(names, set | frozenset):
        return sorted(names, key=str)  # a set's order differs from one process to the next
    if isinstance(names, tuple) and all(isinstance(part, Hashable) for part in names):
        return [names] if names in table else list(names)
    return [names] if isinstance(names, str) else list(names)
