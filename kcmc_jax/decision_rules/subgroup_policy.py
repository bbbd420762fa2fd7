"""A rule that was learned for a subgroup, and has no evidence outside it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands.policies import Policy
from kcmc_jax.intake.reading import read_members
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.notation import KnownColumn
from kcmc_jax.tables.table import Table


def _beyond_evidence(detail: str) -> Doubt:
    opening = "The rule was learned and bounded only in a subgroup, and may do harm outside it."
    return Doubt("beyond_subgroup", f"{opening} {detail}")


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupPolicy(Policy):
    """The rule in the subgroup and the baseline outside, wherever a column tells them apart."""

    rule: Policy
    column: str | None  # true in the subgroup; None if that was given as an array
    baseline: Policy | None

    @property
    def warning(self) -> Doubt | None:
        """Why it cannot keep to its subgroup on any table; None if it can."""
        if self.column is None:
            return _beyond_evidence(
                "It cannot recognise that subgroup, so it acts on every row. "
                "Apply it only there, or give learn a baseline, and subgroup= as a column's name."
            )
        if self.baseline is None:
            return _beyond_evidence(
                "It has no baseline to keep there, so it acts on every row. "
                f"Apply it only where {self.column!r} is true, or give learn a baseline."
            )
        return None

    def warnings_on(self, table: Table) -> list[Doubt]:
        """The warnings that are due when it acts on these rows."""
        inside = self._members(table)
        if inside is None:
            lacking = (
                f"The table has no column {self.column!r} to mark it, so it acts on every row."
            )
            return [self.warning or _beyond_evidence(lacking)]
        if inside.all():
            return []
        if isinstance(self.baseline, SubgroupPolicy):
            return self.baseline.warnings_on(table.take(~inside))
        return [self.warning] if self.warning else []

    @property
    def _continuous(self) -> bool | None:
        return self.rule._continuous

    @property
    def _can_defer(self) -> bool:
        return self.rule._can_defer or (self.baseline is not None and self.baseline._can_defer)

    def _deferred(self, table: Table) -> np.ndarray:
        deferred = np.zeros(len(table), bool)
        for policy, rows in self._parts(table):
            deferred[rows] = policy._deferred(table.take(rows))
        return deferred

    def _inputs(self) -> dict[str, Any]:
        if self.column is None or self.baseline is None:
            return self.rule._inputs()
        marker = {"the policy's subgroup": KnownColumn(self.column, None, optional=True)}
        return self.baseline._inputs() | self.rule._inputs() | marker

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        choices: dict[Any, np.ndarray] = {}
        for policy, rows in self._parts(table):
            for arm, chance in policy._choices(table.take(rows)).items():
                choices.setdefault(arm, np.zeros(len(table)))[rows] = chance
        return choices

    def _normal(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        mean, std = np.ones((2, len(table)))
        acts = ~self._deferred(table)
        for policy, rows in self._parts(table):
            if acts[rows].any():
                mean[rows], std[rows] = policy._normal(table.take(rows))
        if acts.any():  # nothing weights the deferred rows' doses, but they must be plausible
            mean[~acts] = mean[acts].mean()
            std[~acts] = std[acts].mean()
        return mean, std

    def _members(self, table: Table) -> np.ndarray | None:
        if self.column is None or self.column not in table:
            return None
        return read_members(table, self.column)

    def _parts(self, table: Table) -> list[tuple[Policy, np.ndarray]]:
        """Each policy that acts, and its rows."""
        inside = None if self.baseline is None else self._members(table)
        if inside is None or self.baseline is None:
            return [(self.rule, np.ones(len(table), bool))]
        parts = (self.rule, inside), (self.baseline, ~inside)
        return [(policy, rows) for policy, rows in parts if rows.any()]

    def __repr__(self) -> str:
        if self.warning:
            return repr(self.rule)
        return f"{self.rule!r} where {self.column!r}, and else {self.baseline!r}"
