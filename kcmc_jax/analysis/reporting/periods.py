"""The diagnostics of a sequence of decisions, by period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kcmc_jax.analysis.reporting.exports import Printed, Tabular, json_numbers
from kcmc_jax.analysis.reporting.layout import Layout
from kcmc_jax.analysis.reporting.plots.periods import plot_periods
from kcmc_jax.intake.panel import Panel
from kcmc_jax.tables.labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer effective units, the weights' own tail is mostly not drawn, and intervals miss.
FEWEST_EFFECTIVE = 50
_COUNTS = ("units", "lost", "followers", "effective_size", "overlap")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Periods(Tabular, Printed):
    """How far the logs bear out a policy. Each field has one entry for each policy and period.

    Attributes:
        policy, period: the policy, in words, and the period's label.
        units: how many units have a row in that period.
        lost: how many of those were lost to follow-up in it or after it.
        followers: how many have so far taken only actions that the policy could take. A unit whose
            episode is over still counts, and one that was lost earlier does not.
        effective_size: Kish's effective number of units, or of clusters, under the weights that
            the estimate uses after that period. With weights by state it can pass `followers`.
        overlap: the least chance that the logs gave to an action of the policy, among the units
            that arrive with any weight; NaN if none does.
    """

    policy: tuple[str, ...]
    period: tuple[Label, ...]
    units: np.ndarray
    lost: np.ndarray
    followers: np.ndarray
    effective_size: np.ndarray
    overlap: np.ndarray
    _period_name: str
    _period_count: int

    @classmethod
    def _of(
        cls, policies: Sequence[object], panel: Panel, counts: Sequence[Mapping[str, Any]]
    ) -> Self:
        """`counts` holds each policy's numbers by period."""
        return cls(
            policy=tuple(repr(policy) for policy in policies for _ in panel.period_labels),
            period=panel.period_labels * len(policies),
            _period_name=panel.period_name,
            _period_count=panel.period_count,
            **{name: np.hstack([each[name] for each in counts]) for name in _COUNTS},
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each policy's followers and effective size over its overlap, and return the axes."""
        count = self._period_count
        series = {name: getattr(self, name).reshape(-1, count) for name in _COUNTS}
        names = self.policy[::count]
        return plot_periods(
            ax, self._period_name, self.period[:count], names, series, FEWEST_EFFECTIVE
        )

    def _columns(self) -> dict[str, Any]:
        labels = {"policy": list(self.policy), "period": list(self.period)}
        return labels | {name: getattr(self, name) for name in _COUNTS}

    def _as_json(self) -> dict[str, Any]:
        measures = {x: json_numbers(getattr(self, x)) for x in ("effective_size", "overlap")}
        return {name: np.asarray(x).tolist() for name, x in self._columns().items()} | measures

    def _layout(self) -> Layout:
        table = [["policy", self._period_name, *(name.replace("_", " ") for name in _COUNTS)]]
        for k, (policy, period) in enumerate(zip(self.policy, self.period, strict=True)):
            counts = (f"{getattr(self, name)[k]:,.0f}" for name in _COUNTS[:-1])
            overlap = "" if np.isnan(self.overlap[k]) else f"{self.overlap[k]:.2g}"
            table.append(["" if k % self._period_count else policy, str(period), *counts, overlap])
        return Layout(
            title="Support for the policy, by period",
            heading=[],
            table=table,
            left_columns=1,
            sentence=(
                "Followers have so far taken only actions that the policy could take, and include "
                "those whose episode is over. Overlap is the least chance that the logs gave to an "
                "action of the policy."
            ),
            warnings=(),
            notes=(),
        )
