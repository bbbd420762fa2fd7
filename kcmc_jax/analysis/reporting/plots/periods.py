"""The support for a policy over the periods of a sequence."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from kcmc_jax.analysis.reporting.plots.style import COLORS, MARKERS, literal, new_axes
from kcmc_jax.tables.labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 10
_LONGEST_NAME = 40


def plot_periods(
    ax: "Axes | None",
    period_name: str,
    periods: Sequence[Label],
    policies: Sequence[str],
    series: Mapping[str, np.ndarray],
    fewest: float,
) -> "Axes":
    """Draw the `series` (policies, periods) on one log axis: counts above 1, and chances below."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    ax = new_axes(ax)
    x = np.arange(len(periods))
    ax.plot(x, series["units"][0], color="0.6", label="units with a row")
    lines = {"followers": "--", "effective_size": "-", "overlap": ":"}
    for k, policy in enumerate(policies):
        shown = policy if len(policy) <= _LONGEST_NAME else f"{policy[:_LONGEST_NAME]}..."
        for name, line in lines.items():
            values = np.where(series[name][k] > 0, series[name][k], np.nan)
            label = literal(f"{name.replace('_', ' ')}, {shown}")
            style = {"color": COLORS[k], "marker": MARKERS[k], "markersize": 4, "label": label}
            ax.plot(x, values, line, **style)  # type: ignore[arg-type]
    ax.axhline(fewest, color="0.3", linewidth=0.8, label="too few below this")
    ticks = x[:: -(-len(x) // _MOST_TICKS)]
    ax.set_xticks(ticks, [literal(str(periods[k])) for k in ticks])
    ax.set(xlabel=literal(period_name), ylabel="units, or below 1 a chance", yscale="log")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_title("Support for the policy, by period", fontsize="medium")
    ax.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    return ax
