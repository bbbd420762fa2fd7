"""The plot of the gain from treating the top share by a priority."""

from typing import TYPE_CHECKING

import numpy as np

from kcmc_jax.analysis.reporting.plots.style import draw_band, literal, new_axes, symbol
from kcmc_jax.analysis.reporting.summary import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_gain_curve(
    ax: "Axes | None",
    share: np.ndarray,
    estimate: np.ndarray,
    ends: np.ndarray,
    level: float,
    wording: Wording,
    ranked_by: str,
) -> "Axes":
    """Draw one level, from its `ends`: lower_ci, lower, upper and upper_ci."""
    ax = new_axes(ax)
    draw_band(ax, share, ends, wording)
    ax.plot(share, estimate, color="0.1", label="no hidden confounding")
    ax.plot([0, 1], [0, estimate[-1]], ":", color="0.1", label="the same, in random order")
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set(
        xlim=(0, 1),
        xlabel=literal(f"share treated, from the top by {ranked_by}"),
        ylabel=literal(f"change in mean {wording.outcome}"),
    )
    title = f"Against treating nobody{wording.where(level, symbol(wording))}"
    ax.set_title(title, fontsize="medium", wrap=True)
    ax.legend(fontsize="small")
    return ax
