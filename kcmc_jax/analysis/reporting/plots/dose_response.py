"""The plot of a dose-response curve."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kcmc_jax.analysis.reporting.plots.style import (
    BLUE,
    VERMILION,
    draw_rug,
    literal,
    new_axes,
    value_label,
)
from kcmc_jax.analysis.reporting.summary import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_dose_response(
    ax: "Axes | None",
    *,
    doses: np.ndarray,
    estimate: np.ndarray,
    ends: dict[float, np.ndarray],
    sparse: np.ndarray,
    rug: np.ndarray,
    wording: Wording,
    treatment: str,
) -> "Axes":
    """Draw nested bounds, from each rising level's `ends`: lower_ci, lower, upper and upper_ci."""
    from matplotlib.colors import to_rgb

    ax = new_axes(ax)
    wide = {level: x for level, x in ends.items() if level > 1}
    marker = "_" if len(doses) == 1 else None
    ax.plot(doses, estimate, color="0.1", marker=marker, label="no hidden confounding", zorder=3)
    for k, (level, (_, lower, upper, _)) in enumerate(wide.items()):
        # Opaque tints, the narrowest on top, so that the legend's swatches match the bands.
        tint = 1 - 0.55 * (1 - k / len(wide)) * (1 - np.array(to_rgb(BLUE)))
        label = f"bounds at Γ = {level:g}"
        ax.fill_between(doses, lower, upper, color=tuple(tint), label=label, zorder=-k)
    level, (low, *_, high) = max(ends.items())
    dashes: dict[str, Any] = {"color": BLUE, "linestyle": "--", "linewidth": 1, "marker": marker}
    ax.plot(doses, low, label=f"{wording.confidence} interval at Γ = {level:g}", **dashes)
    ax.plot(doses, high, **dashes)
    if sparse.any():
        ax.plot(
            doses[sparse], estimate[sparse], "x", color=VERMILION, label="little support", zorder=4
        )
    draw_rug(ax, rug[(doses[0] <= rug) & (rug <= doses[-1])])
    ax.set(xlabel=literal(treatment), ylabel=value_label(wording))
    ax.set_title(literal(f"Mean {wording.outcome} at each dose"), fontsize="medium", wrap=True)
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=top + 0.12 * (top - bottom))  # room for the legend
    ax.legend(fontsize="small", loc="upper center", ncols=3)
    return ax
