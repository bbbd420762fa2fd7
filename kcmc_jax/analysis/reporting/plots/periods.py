"""The support for a policy over the periods of a sequence."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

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
    """Draw the `series` (policies, periods): the counts, and the overlap in a strip beneath."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    ax = new_axes(ax, 5.5)
    strip = ax.inset_axes((0, -0.4, 1, 0.33), sharex=ax)
    x = np.arange(len(periods))
    ax.plot(x, series["units"][0], color="0.6", label="units with a row")
    for k, policy in enumerate(policies):
        shown = policy if len(policy) <= _LONGEST_NAME else f"{policy[:_LONGEST_NAME]}..."
        style: dict[str, Any] = {"color": COLORS[k], "marker": MARKERS[k], "markersize": 4}
        for name, line in ("followers", "--"), ("effective_size", "-"):
            values = np.where(series[name][k] > 0, series[name][k], np.nan)
            ax.plot(x, values, line, label=literal(f"{name.replace('_', ' ')}, {shown}"), **style)
        strip.plot(x, series["overlap"][k], **style)
    ax.axhline(fewest, color="0.3", linewidth=0.8, linestyle=":", label="too few below this")
    ax.set(ylabel="units", yscale="log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.7g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(labelbottom=False)
    ax.set_title("Support for the policy, by period", fontsize="medium")
    ax.legend(fontsize="small")
    ticks = x[:: -(-len(x) // _MOST_TICKS)]
    strip.set_xticks(ticks, [literal(str(periods[k])) for k in ticks])
    strip.set(xlabel=literal(period_name), ylabel="overlap", ylim=(0, None))
    return ax
