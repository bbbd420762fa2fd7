"""What all plots share. The colours are Okabe and Ito's, and no meaning rests on colour alone."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kcmc_jax.analysis.reporting.summary import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, VERMILION, GREEN, PURPLE = COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
LINES = ("-", "--", ":", "-.")
MARKERS = "o^sD"
_FOR_TEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "$%&#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "Γ": r"$\Gamma$",
    }
)


def new_axes(ax: "Axes | None", height: float = 4.5, shown: bool = True) -> "Axes":
    """The given axes, or new ones, which pyplot knows of only if they are to be `shown`."""
    if ax is not None:
        _follow_settings(ax)
        return ax
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the extra 'plot'.") from error
    if not shown:
        return Figure((7, height), layout="constrained").add_subplot()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def literal(text: str) -> str:
    """Text that matplotlib will show as it is, under its present settings."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return text.translate(_FOR_TEX)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def _follow_settings(ax: "Axes") -> None:
    """Labels keep the setting under which their axes were made, which `literal` cannot know."""
    from matplotlib import rcParams

    ticks = [tick.label1 for tick in ax.yaxis.majorTicks]
    for label in ax.title, ax.xaxis.label, ax.yaxis.label, *ticks:
        label.set_parse_math(rcParams["text.parse_math"])


def symbol(wording: Wording) -> str:
    return literal("Γ") if wording.parameter == "Gamma" else "budget"


def value_label(wording: Wording) -> str:
    if wording.is_mixed:
        return literal(f"result for {wording.outcome}, each on its own scale")
    phrase = {"value": "mean", "effect": "effect on", "ratio": "ratio of"}[wording.noun]
    return literal(f"{phrase} {wording.outcome}")


def set_value_scale(ax: "Axes", axis: str, wording: Wording, values: Any) -> tuple[float, float]:
    """Give a ratio a log axis with plain numbers; return where to draw ends of 0 and infinity."""
    if wording.scale != "log":
        return -np.inf, np.inf
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

    values = np.asarray(values, float)
    finite = np.r_[1.0, values[np.isfinite(values) & (values > 0)]]
    low = max(finite.min(), 1e-3 * np.median(finite))
    high = min(finite.max(), 1e3 * np.median(finite))
    room = max((high / low) ** 0.12, 1.02)
    ax.set(**{f"{axis}scale": "log", f"{axis}lim": (low / room, high * room**2)})
    ticks = getattr(ax, f"{axis}axis")
    span = high / low
    steps = (1, 1.5, 2, 3, 5, 7) if span < 20 else (1, 2, 5) if span < 1e3 else (1,)
    ticks.set_major_locator(MaxNLocator(7) if span < 3 else LogLocator(subs=steps))
    ticks.set_major_formatter(FormatStrFormatter("%g"))
    ticks.set_minor_formatter(NullFormatter())
    return low / room**3, high * room**4


def draw_band(ax: "Axes", x: Any, ends: Any, wording: Wording) -> None:
    """Fill the bounds and the interval, from `ends`: lower_ci, lower, upper and upper_ci."""
    low, lower, upper, high = ends
    label = literal(f"{wording.confidence} interval")
    ax.fill_between(x, low, high, color=BLUE, alpha=0.15, linewidth=0, label=label)
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.35, linewidth=0, label="bounds")
    ax.plot(x, lower, x, upper, color=BLUE)


def draw_rug(ax: "Axes", x: Any) -> None:
    """Mark along the bottom where the rows are."""
    height = np.full(len(x), 0.015)
    ax.plot(x, height, "|", color="0.3", alpha=0.5, transform=ax.get_xaxis_transform())
