"""The plot of survival curves, with the numbers at risk beneath it."""

from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kcmc_jax.analysis.reporting.plots.style import COLORS, LINES, literal, new_axes, symbol
from kcmc_jax.analysis.reporting.summary import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the room for the axis's own labels, and for each line of the numbers at risk.
_BELOW_AXIS = 42
_LINE_HEIGHT = 13


class Steps(NamedTuple):
    name: str
    estimate: np.ndarray
    ends: np.ndarray  # (4, m): lower_ci, lower, upper and upper_ci


def count_at_risk(follow_up: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From the rows' sorted times, how many reach each of the `times`."""
    return len(follow_up) - np.searchsorted(follow_up, times)


def plot_survival(
    ax: "Axes | None",
    *,
    times: np.ndarray,
    curves: list[Steps],
    follow_up: dict[str, np.ndarray],
    is_difference: bool,
    level: float,
    wording: Wording,
    labels: tuple[str, str, str],
) -> "Axes":
    """`labels` are the title, and the names of the times and of the values."""
    from matplotlib.patches import Patch

    ax = new_axes(ax, height=4.7 + 0.2 * len(follow_up))
    start = 0.0 if is_difference else 1.0
    x = np.r_[0, times, 1.02 * times[-1] or 1]  # the last step needs some length to be seen
    for curve, color, line in zip(curves, cycle(COLORS), cycle(LINES)):
        values = np.vstack([curve.estimate, curve.ends])
        estimate, low, lower, upper, high = np.c_[np.full(5, start), values, values[:, -1]]
        fill: dict[str, Any] = {"step": "post", "color": color, "linewidth": 0}
        ax.fill_between(x, low, high, alpha=0.12, **fill)
        ax.fill_between(x, lower, upper, alpha=0.28, **fill)
        ax.step(x, estimate, where="post", color=color, linestyle=line)
    handles: list[Any] = list(ax.lines[-len(curves) :])
    handles += [Patch(color="0.2", alpha=alpha, linewidth=0) for alpha in (0.37, 0.12)]
    names = [*(curve.name for curve in curves), "bounds", f"{wording.confidence} interval"]
    texts = list(map(literal, names))
    texts[-2] += wording.where(level, symbol(wording))
    ax.legend(handles, texts, fontsize="small")
    if is_difference:
        ax.axhline(0, color="0.3", linewidth=0.8)
    else:
        ax.set_ylim(0, 1.02)
    title, of_times, of_values = map(literal, labels)
    ax.set(xlim=(0, x[-1]), xlabel=of_times, ylabel=of_values)
    ax.set_title(title, fontsize="medium", wrap=True)
    _write_at_risk(ax, follow_up)
    return ax


def _write_at_risk(ax: "Axes", follow_up: dict[str, np.ndarray]) -> None:
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]])

    def write(text: str, line: int, time: float | None = None, **style: Any) -> None:
        """At a time, or else to the left of them all."""
        ax.annotate(
            literal(text),
            (time or 0, 0),
            (-24 if time is None else 0, -_BELOW_AXIS - line * _LINE_HEIGHT),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            horizontalalignment="right" if time is None else "center",
            verticalalignment="top",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    write("Number at risk", 0, fontweight="bold")
    for line, (name, times) in enumerate(follow_up.items(), start=1):
        write(name, line)
        for tick, count in zip(ticks, count_at_risk(times, ticks), strict=True):
            write(f"{count:,}", line, tick)
