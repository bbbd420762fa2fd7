"""Plots of what the estimate rests on: overlap, balance and the worst-case weights."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kcmc_jax.analysis.reporting.plots.style import (
    BLUE,
    COLORS,
    GREEN,
    LINES,
    MARKERS,
    VERMILION,
    literal,
    new_axes,
    symbol,
)
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5_000
_MOST_COVARIATES = 25


def plot_overlap(ax: "Axes | None", report: Summary, data: Data, size: str) -> "Axes":
    """Draw the propensities in each arm, under a title that gives the effective `size`."""
    ax = new_axes(ax)
    if report.arms is not None and len(report.arms) == 2 and report.propensity is not None:
        treated = report.settings["treated"]
        arm = 1 if treated is None else report.arms.index(treated)
        values = report.propensity[:, arm]
        bins = np.linspace(0, 1, 31)
        label = f"probability of {data.treatment_name} = {report.arms[arm]!r}"
    else:
        values = report.logging_prob
        bins = np.geomspace(values.min() / 1.1, values.max() * 1.1, 31)
        label = f"{'probability' if report.arms else 'density'} of the action taken"
        ax.set_xscale("log")
    for k, (name, rows) in enumerate(_groups(data)):
        shares = np.histogram(values[rows], bins.tolist(), weights=data.weight[rows])[0]
        shares = shares / data.weight[rows].sum()
        ax.stairs(shares, bins, color=COLORS[k], alpha=0.15, fill=True)
        ax.stairs(shares, bins, color=COLORS[k], linestyle=LINES[k], linewidth=1.5, label=name)
    ax.set_title(f"Overlap: effective sample size {size}", fontsize="medium", wrap=True)
    ax.set(xlabel=literal(label), ylabel="share of rows")
    ax.legend(fontsize="small")
    return ax


def balance_height(covariates: int) -> float:
    return max(1.6 + 0.24 * min(covariates, _MOST_COVARIATES), 3)


def plot_balance(ax: "Axes | None", names: Sequence[str], stages: dict[str, np.ndarray]) -> "Axes":
    """Draw a Love plot of the least balanced covariates, with one marker for each stage."""
    shown = np.argsort(np.abs(list(stages.values())).max(axis=0), kind="stable")[-_MOST_COVARIATES:]
    ax = new_axes(ax, balance_height(len(names)))
    ax.axvspan(-0.1, 0.1, color="0.92", linewidth=0)
    ax.axvline(0, color="0.3", linewidth=0.8)
    for (stage, values), color, marker in zip(
        stages.items(), (VERMILION, GREEN, BLUE), "o^s", strict=False
    ):
        face = "none" if stage == "raw" else color
        ax.plot(
            values[shown],
            range(len(shown)),
            marker,
            color=color,
            markerfacecolor=face,
            markersize=5,
            label=stage,
        )
    ax.set_yticks(range(len(shown)), [literal(names[k]) for k in shown], fontsize="small")
    ax.set(xlabel="standardised mean difference", ylim=(-0.7, len(shown) - 0.3))
    of = f": the {len(shown)} least balanced of {len(names)}" if len(shown) < len(names) else ""
    ax.set_title(f"Covariate balance{of}", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def weights_title(wording: Wording, level: float, side: str) -> str:
    return f"Worst-case weights for the {side} bound{wording.where(level, symbol(wording))}"


def plot_weights(
    ax: "Axes | None", sample: Sample, weights: np.ndarray, used: np.ndarray, title: str
) -> "Axes":
    """Draw the worst-case weights of the rows that the estimand has `used`."""
    ax = new_axes(ax)
    data = sample.data
    # Evenly spaced ranks keep the smallest and the largest weight among the points shown.
    counted = np.flatnonzero(used)
    ranks = np.linspace(0, len(counted) - 1, min(len(counted), _MOST_POINTS)).astype(int)
    shown = np.zeros(len(data), bool)
    shown[counted[np.argsort(weights[counted])][ranks]] = True
    for k, (name, rows) in enumerate(_groups(data)):
        if (rows := rows & shown).any():
            style = {"color": COLORS[k], "marker": MARKERS[k], "alpha": 0.5, "linewidths": 0}
            ax.scatter(sample.outcome.values[rows], weights[rows], s=14, label=name, **style)  # type: ignore[arg-type]
    ax.axhline(1, color="0.3", linewidth=0.8)
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=literal(sample.outcome.name), ylabel="factor on the row's weight")
    if shown.any():
        ax.legend(fontsize="small")
    return ax


def _groups(data: Data) -> list[tuple[str, np.ndarray]]:
    """The rows of each arm, or all rows where arms are too many to tell apart."""
    if data.labels is None or len(data.labels) > len(COLORS):
        return [("all actions", np.ones(len(data), bool))]
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    names = (literal(f" {data.treatment_name} = {arm!r}") for arm in data.labels)
    return [(name, data.action == k) for k, name in enumerate(names)]
