"""What each column of a table, and each array that goes with it, is for."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from kcmc_jax.analysis.data.propensity_columns import PropensityColumns
from kcmc_jax.analysis.settings import check_estimator, is_estimator
from kcmc_jax.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Most are the arguments of `analyze` of the same name."""

    outcome: Hashable
    treatment: Hashable
    covariates: Iterable[Hashable] | None
    continuous: bool = False
    # If two arms are compared: the treated and the control, each None unless the user named it.
    compared: tuple[Any, Any] | None = None
    inputs: Mapping[str, Any] = field(default_factory=dict)  # a policy's; none may be missing
    propensity: Any = None
    logging_prob: Any = None
    sample_weight: Any = None
    cluster: Any = None
    subgroup: Any = None
    drop_missing: bool = False
    keep_missing: bool = False
    no_dropout: str = ""  # why rows without an outcome cannot be kept, if they cannot

    def __post_init__(self) -> None:
        if self.propensity is not None and self.logging_prob is not None:
            raise ValueError("Pass propensity or logging_prob, not both.")
        check_estimator("propensity", self.propensity)
        if isinstance(self.propensity, type):
            raise ValueError(
                f"propensity must be a model such as {self.propensity.__name__}(), not a class."
            )

    @property
    def keeps_dropouts(self) -> bool:
        return self.keep_missing and not self.no_dropout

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
        if not all(isinstance(name, Hashable) for name in [self.outcome, self.treatment, *names]):
            raise TypeError(
                "outcome, treatment and covariates take names of columns, not their values."
            )
        names = table.expand(names)
        outcome, treatment = table.key(self.outcome), table.key(self.treatment)
        if outcome == treatment:
            raise ValueError(f"Column {outcome!r} is both the outcome and the treatment.")
        for role, name in (("outcome", outcome), ("treatment", treatment)):
            if name in names:
                raise ValueError(
                    f"Column {name!r} is the {role}, so it cannot be among the covariates."
                )
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"Column {repeated[0]!r} is listed twice in covariates.")
        return names


def list_names(table: Table, names: Any, argument: str) -> list[Any]:
    """One name of a column, or any collection of them, as a list."""
    if not isinstance(names, Iterable):
        raise TypeError(f"{argument} must be a list of column names, not {names!r}.")
    if isinstance(names, set | frozenset):
        return sorted(names, key=str)  # a set's order differs from one process to the next
    if isinstance(names, tuple) and all(isinstance(part, Hashable) for part in names):
        return [names] if names in table else list(names)
    return [names] if isinstance(names, str) else list(names)
