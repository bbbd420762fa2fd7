"""The sensitivity curve: bounds and intervals over the level."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from kcmc_jax.analysis.reporting.plots.style import (
    BLUE,
    GREEN,
    PURPLE,
    VERMILION,
    draw_band,
    literal,
    new_axes,
    set_value_scale,
    symbol,
    value_label,
)
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.tables.columns import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The curve is solved at levels no further apart than this share of the axis, and interpolated.
_WIDEST_GAP = 1 / 6
_POINTS = 120
_LABEL_WIDTH = 0.035  # of the axes, that a rotated label takes


@dataclass(frozen=True, kw_only=True)
class Trace:
    """The points of the sensitivity curve to draw, and the levels at which it meets the null."""

    levels: np.ndarray
    ends: np.ndarray  # lower_ci, lower, upper and upper_ci, of shape (4, levels)
    roots: dict[str, float]

    @classmethod
    def of(
        cls,
        levels: list[Any],
        roots: dict[str, float],
        wording: Wording,
        ends_at: Callable[[Any], list[float]],
    ) -> Self:
        """Trace through the roots too, so that each line crosses the null where it is marked."""
        levels = sorted({*levels, *(root for root in roots.values() if root <= 2 * max(levels))})
        if len(levels) == 1:
            return cls(
                levels=np.array([levels[0] or 0.0]), ends=np.c_[ends_at(levels[0])], roots=roots
            )
        # Bounds are nearly straight in log Γ, and in the root of a budget.
        forth, back = (np.log, np.exp) if wording.parameter == "Gamma" else (np.sqrt, np.square)
        places = forth(levels)
        for left, right in pairwise(places):
            pieces = math.ceil((right - left) / (_WIDEST_GAP * np.ptp(places)))
            levels += back(np.linspace(left, right, pieces + 1)[1:-1]).tolist()
        levels.sort()
        solved = np.transpose([ends_at(level) for level in levels])
        fine = np.union1d(levels, back(np.linspace(places[0], places[-1], _POINTS)[1:-1]))
        ends = [_interpolate(forth(levels), end, forth(fine)) for end in solved]
        return cls(levels=fine, ends=np.array(ends), roots=roots)


def plot_bounds(
    ax: "Axes | None",
    report: Summary,
    wording: Wording,
    trace: Trace,
    null: float | None,
    gammas: dict[Label, float],
    controls: dict[Label, float],
) -> "Axes":
    """Draw the bounds over the level, with a mark at the Γ of some covariates and `controls`."""
    ax = new_axes(ax)
    x = trace.levels
    # The bounds fan out to the right, so a little room frees the top for words.
    ax.margins(y=0.15)
    ends = np.clip(trace.ends, *set_value_scale(ax, "y", wording, trace.ends))
    if len(x) > 1:
        draw_band(ax, x, ends, wording)
    else:
        label = f"{wording.confidence} interval"
        ax.vlines(x, ends[0], ends[3], color=BLUE, alpha=0.35, linewidth=6, label=label)
        ax.vlines(x, ends[1], ends[2], color=BLUE, linewidth=12, label="bounds")
    ax.axhline(report.estimate, color=BLUE, linestyle=":", label="no hidden confounding")
    if null is not None:
        ax.axhline(null, color="0.3", linewidth=0.8)
    for (name, root), face in zip(trace.roots.items(), (VERMILION, "white"), strict=False):
        text = f"{name} reaches {null:g} at {symbol(wording)} = {root:.3g}"
        text = f"{name} never reaches {null:g}" if math.isinf(root) else text
        point = np.array([[root], [null]]) if root in x else np.empty((2, 0))
        ax.plot(*point, "o", color=VERMILION, markerfacecolor=face, label=text, zorder=5)
    marks = [_Mark(x, f"hiding {name}", "^", GREEN, "#00694D") for name, x in gammas.items()]
    marks += [
        _Mark(x, f"negative control {name}", "D", PURPLE, "#8E3B69") for name, x in controls.items()
    ]
    _mark_levels(ax, sorted(marks))
    if wording.parameter is None:
        ax.set_xticks([])
    hidden = "hidden confounding and dropout" if wording.dropout else "hidden confounding"
    ax.set_xlabel(f"strength of {hidden}, {symbol(wording)}" if wording.parameter else "Box")
    ax.set_ylabel(value_label(wording))
    ax.set_title(literal(report.estimand), fontsize="medium", wrap=True)
    ax.legend(fontsize="small", loc="upper left")
    return ax


def _interpolate(places: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A monotone cubic through the finite values, and infinity from the last of those on."""
    places, distinct = np.unique(places, return_index=True)
    finite = np.isfinite(values[distinct])
    if finite.sum() < 2:
        return np.interp(at, places, values[distinct])
    curve = PchipInterpolator(places[finite], values[distinct][finite])(at)
    return curve if finite.all() else np.where(at <= places[finite][-1], curve, np.inf)


class _Mark(NamedTuple):
    """A benchmark on the axis of Γ."""

    gamma: float
    name: str
    marker: str
    color: str
    ink: str  # a darker shade, for its words

    @property
    def label(self) -> str:
        return literal(f"{self.name}: Γ = {self.gamma:.3g}")


def _mark_levels(ax: "Axes", marks: list[_Mark]) -> None:
    left, right = ax.get_xlim()
    inside = [mark for mark in marks if left <= mark.gamma <= right]
    places = _spread_out(np.array([(mark.gamma - left) / (right - left) for mark in inside]))
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
    bottom = ax.get_xaxis_transform()
    for mark, place in zip(inside, places, strict=True):
        ax.plot(mark.gamma, 0, mark.marker, color=mark.color, transform=bottom, clip_on=False)
        ax.annotate(
            mark.label,
            (mark.gamma, 0),
            (place, 0.06),
            xycoords=("data", "axes fraction"),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": mark.color, "relpos": (0.5, 0), "shrinkA": 0},
            bbox=backing,
            color=mark.ink,
            fontsize="small",
            ha="center",
            va="bottom",
            rotation=90,
        )
    # A mark far to the right would squeeze the bounds into a corner.
    if beyond := [f"{x.label} {'←' if x.gamma < left else '→'}" for x in marks if x not in inside]:
        where: dict[str, Any] = {
            "xycoords": "axes fraction",
            "textcoords": "offset points",
            "ha": "right",
            "va": "top",
        }
        ax.annotate(
            "\n".join(beyond),
            (1, 1),
            (-4, -4),
            bbox=backing,
            color="#00694D",
            fontsize="small",
            **where,
        )


def _spread_out(places: np.ndarray) -> np.ndarray:
    """The nearest places in [0, 1] to these sorted ones that are a label's width apart."""
    steps = min(_LABEL_WIDTH, 1 / (len(places) + 1)) * np.arange(len(places))
    packed = isotonic_regression(places - steps).x if len(places) else places
    return np.clip(packed, _LABEL_WIDTH / 2, 1 - _LABEL_WIDTH / 2 - steps.max(initial=0)) + steps
