"""Plots of how a result differs between groups, and along a covariate."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kcmc_jax.analysis.reporting.plots.style import (
    BLUE,
    draw_band,
    draw_rug,
    literal,
    new_axes,
    set_value_scale,
    value_label,
)
from kcmc_jax.analysis.reporting.summary import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_WIDTH = 36


def plot_forest(
    ax: "Axes | None",
    labels: Sequence[str],
    ends: np.ndarray,
    estimates: Sequence[float] | None,
    wording: Wording,
    title: str,
) -> "Axes":
    """Draw one row a label, from `ends` of shape (4, labels): lower_ci, lower, upper, upper_ci."""
    # A long label would leave the axes no room.
    labels = [textwrap.fill(x, _LABEL_WIDTH) if len(x) > _LABEL_WIDTH else x for x in labels]
    lines = max((label.count("\n") + 1 for label in labels), default=1)
    ax = new_axes(ax, height=max(1.9 + max(0.35, 0.2 * lines) * len(labels), 3))
    rows = np.arange(len(labels))
    low, lower, upper, high = np.clip(ends, *set_value_scale(ax, "x", wording, ends))
    ax.hlines(rows, low, high, color=BLUE, linewidth=1.5, label=f"{wording.confidence} interval")
    ax.hlines(rows, lower, upper, color=BLUE, alpha=0.45, linewidth=9, label="bounds")
    if wording.scale == "log":  # an end of 0 or infinity, or far out, runs off the axis
        left, right = ax.get_xlim()
        for edge, cut, arrow in (left, low < left, "<"), (right, high > right, ">"):
            ax.plot(
                np.full(cut.sum(), edge), rows[cut], arrow, color=BLUE, markersize=10, clip_on=False
            )
    if estimates is not None:
        ax.plot(
            estimates, rows, "o", color=BLUE, markerfacecolor="white", label="no hidden confounding"
        )
    if wording.null is not None:
        ax.axvline(wording.null, color="0.3", linewidth=0.8)
    ax.set_yticks(rows, [literal(label) for label in labels])
    ax.set(xlabel=value_label(wording), ylim=(len(labels) - 0.4, -1.3))
    ax.set_title(literal(title), fontsize="medium", wrap=True)
    ax.legend(fontsize="small", loc="upper center", ncols=3, frameon=True)
    return ax


def plot_along(
    ax: "Axes | None", x: Any, ends: np.ndarray, rug: Any, wording: Wording, name: str, title: str
) -> "Axes":
    """Draw bounds along a covariate, with a `rug` of its quantiles to show where the rows are."""
    ax = new_axes(ax)
    draw_band(ax, x, ends, wording)
    if wording.null is not None:
        ax.axhline(wording.null, color="0.3", linewidth=0.8)
    draw_rug(ax, rug)
    ax.set(xlabel=literal(name), ylabel=value_label(wording))
    ax.set_title(literal(title), fontsize="medium", wrap=True)
    ax.legend(fontsize="small")
    return ax
