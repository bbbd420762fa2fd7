"""Plots of what the estimate rests on: overlap, balance and the worst-case weights."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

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
_BINS = 40
_LEAST_CHANCE = 1e-6
_LEAST_REACH = 2.3  # in log odds, so that the axis always shows 0.1 and 0.9
_TICKS = (1e-5, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.99999)


def plot_overlap(
    ax: "Axes | None", report: Summary, wording: Wording, sample: Sample, size: str
) -> "Axes":
    """Draw the propensities in each arm, under a title that gives the effective `size`.

    Both axes are stretched, so that a few treated rows show beside very many unlike controls, and
    so do the few controls that are like them.
    """
    ax = new_axes(ax)
    data = sample.data
    if report.arms is not None and len(report.arms) == 2 and report.propensity is not None:
        treated = report.settings["treated"]
        arm = 1 if treated is None else report.arms.index(treated)
        values = np.clip(report.propensity[:, arm], _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        bins = _log_odds_axis(ax, values)
        label = (
            f"probability of {data.treatment_name} = {report.arms[arm]!r}, on the log-odds scale"
        )
        if values.min() == _LEAST_CHANCE or values.max() == 1 - _LEAST_CHANCE:
            label += "; an end bin holds all beyond it"
        if (trimmed := sample.population.trimmed) is not None:
            _mark_trimming(ax, values[trimmed], report.settings["trim"])
    else:
        values = report.logging_prob
        bins = np.geomspace(values.min() / 1.1, values.max() * 1.1, _BINS + 1)
        label = f"{'probability' if report.arms else 'density'} of the {wording.action} taken"
        ax.set_xscale("log")
    people = np.ones(len(data)) if data.design.count is None else data.design.count
    for k, (name, rows) in enumerate(_groups(data)):
        counts = np.histogram(values[rows], bins.tolist(), weights=people[rows])[0]
        ax.stairs(counts, bins, color=COLORS[k], alpha=0.15, fill=True)
        name = f"{name} ({counts.sum():,.0f})"
        ax.stairs(counts, bins, color=COLORS[k], linestyle=LINES[k], linewidth=1.5, label=name)
    ax.set_title(f"Overlap: effective sample size {size}", fontsize="medium", wrap=True)
    ax.set(xlabel=literal(label), ylabel=f"number of {data.counted}", yscale="log")
    ax.set_ylim(0.7, 4 * ax.dataLim.y1)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_minor_formatter("")
    ax.legend(fontsize="small")
    return ax


def _log_odds_axis(ax: "Axes", chances: np.ndarray) -> np.ndarray:
    """Set the axis to show these chances, and return the edges of their bins."""
    low = min(logit(chances.min()), -_LEAST_REACH) - 0.01
    high = max(logit(chances.max()), _LEAST_REACH) + 0.01
    bins = expit(np.linspace(low, high, _BINS + 1))
    ticks = [x for x in _TICKS if bins[0] <= x <= bins[-1]]
    ax.set_xscale("logit")
    ax.set_xticks(ticks, [np.format_float_positional(x) for x in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(bins[0], bins[-1])
    return bins


def _mark_trimming(ax: "Axes", left_out: np.ndarray, trim: float) -> None:
    edges = np.unique(np.where(left_out < 0.5, trim, 1 - trim))
    for position, edge in enumerate(edges):
        name = None if position else f"trimmed at {trim:g}"
        ax.axvline(edge, color="0.3", linewidth=0.8, label=name)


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
        return [("all rows", np.ones(len(data), bool))]
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    names = (literal(f" {data.treatment_name} = {arm!r}") for arm in data.labels)
    return [(name, data.action == k) for k, name in enumerate(names)]
