"""The tables and figures that the page of one decision has beside its result."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.reporting.balance import Balance
from kcmc_jax.analysis.reporting.benchmarking import Calibration
from kcmc_jax.analysis.reporting.layout import as_html, html_table, tag
from kcmc_jax.analysis.reporting.page import image
from kcmc_jax.analysis.reporting.paper.arm_means import covered_arms, find_arm_means
from kcmc_jax.analysis.reporting.paper.e_value import find_e_value, why_no_e_value
from kcmc_jax.analysis.reporting.paper.number_needed import NumberNeeded, why_no_number
from kcmc_jax.analysis.reporting.paper.table_one import find_table_one
from kcmc_jax.analysis.reporting.plots.diagnostics import balance_height
from kcmc_jax.analysis.reporting.plots.style import new_axes
from kcmc_jax.support.warning import Doubt

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ARMS = 4  # a table by arm with more would not fit on the page


class Reported(Protocol):
    """The part of a report that these sections show."""

    @property
    def warnings(self) -> tuple[Doubt, ...]: ...
    @property
    def settings(self) -> dict[str, Any]: ...
    def balance(self) -> Balance: ...
    def calibrate(self) -> Calibration: ...
    def number_needed_to_treat(self) -> NumberNeeded: ...
    def plot_balance(self, ax: "Axes") -> "Axes": ...
    def plot_overlap(self, ax: "Axes") -> "Axes": ...


def decision_sections(
    report: Reported, curves: Sequence[Curve], progress: bool
) -> dict[str, list[str]]:
    """The HTML of each section that applies, under its heading."""
    first = curves[0]
    balance = report.balance()
    sections: dict[str, list[str]] = {"Arms": []}
    if first.data.labels is not None and 0 < covered_arms(first).sum() <= _MOST_ARMS:
        sections["Arms"].append(
            as_html(find_arm_means(curves, report.warnings, progress)._layout())
        )
        if balance.covariates:
            sections["Covariates"] = [as_html(find_table_one(curves)._layout())]
    if not why_no_number(first):
        sections["Arms"].append(as_html(report.number_needed_to_treat()._layout()))
    sections["Overlap"] = [image(report.plot_overlap(new_axes(None, shown=False)), "overlap")]
    if balance.covariates:
        ax = report.plot_balance(new_axes(None, balance_height(len(balance.covariates)), False))
        sections["Balance"] = [image(ax, "balance")]
        if "Covariates" not in sections:
            sections["Balance"].append(html_table(balance._cells(), left=1))
    sections["Benchmarks"] = list(_benchmarks(report, curves))
    return {heading: parts for heading, parts in sections.items() if parts}


def _benchmarks(report: Reported, curves: Sequence[Curve]) -> Iterator[str]:
    is_relevant = curves[0].parameter == "Gamma" or report.settings["negative_controls"]
    if is_relevant and (calibration := report.calibrate()):
        for cells, notes in calibration._tables():
            yield html_table(cells, left=1)
            yield from (tag("p", note) for note in notes)
    if not why_no_e_value(curves[0]):
        yield tag("p", find_e_value(curves)._in_words())
