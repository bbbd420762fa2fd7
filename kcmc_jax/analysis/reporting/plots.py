"""The plots of a report. The colours are Okabe and Ito's, and no meaning rests on colour alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.tables.columns import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _VERMILION, _GREEN, _PURPLE = _COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
_LINES, _MARKERS = ("-", "--", ":", "-."), "o^sD"
_MOST_POINTS, _MOST_COVARIATES = 5_000, 25


@dataclass(frozen=True, kw_only=True)
class Trace:
    """The points of the sensitivity curve to draw, and the levels at which it meets the null."""

    levels: list[float]
    bounds: list[list[float]]  # the lower side, and then the upper
    intervals: list[list[float]]
    roots: dict[str, float]

    @classmethod
    def of(
        cls,
        levels: list[Any],
        roots: dict[str, float],
        bound: Callable[[Any, int], float],
        interval: Callable[[Any, int], float],
    ) -> Self:
        """Trace through the roots too, so that each line crosses the null where it is marked."""
        levels = sorted({*levels, *(root for root in roots.values() if root <= 2 * max(levels))})
        return cls(
            levels=[level or 0.0 for level in levels],
            bounds=[[bound(level, sign) for level in levels] for sign in (1, -1)],
            intervals=[[interval(level, sign) for level in levels] for sign in (1, -1)],
            roots=roots,
        )


def plot_bounds(
    ax: "Axes | None",
    report: Summary,
    wording: Wording,
    trace: Trace,
    null: float | None,
    gammas: dict[Label, float],
) -> "Axes":
    """Draw the bounds over the level, with a mark at the Γ of each covariate in `gammas`."""
    ax = _axes(ax)
    x, (lower, upper), (low, high) = trace.levels, trace.bounds, trace.intervals
    label = f"{wording.confidence} interval"
    if len(x) > 1:
        ax.fill_between(x, low, high, color=_BLUE, alpha=0.15, linewidth=0, label=label)
        ax.fill_between(x, lower, upper, color=_BLUE, alpha=0.35, linewidth=0, label="bounds")
        ax.plot(x, lower, x, upper, color=_BLUE)
    else:
        ax.vlines(x, low, high, color=_BLUE, alpha=0.35, linewidth=6, label=label)
        ax.vlines(x, lower, upper, color=_BLUE, linewidth=12, label="bounds")
    ax.axhline(report.estimate, color=_BLUE, linestyle=":", label="no hidden confounding")
    if null is not None:
        ax.axhline(null, color="0.3", linewidth=0.8)
    symbol = _symbol(wording)
    for (name, root), face in zip(trace.roots.items(), (_VERMILION, "white"), strict=False):
        text = f"{name} reaches {null:g} at {symbol} = {root:.3g}"
        text = f"{name} never reaches {null:g}" if math.isinf(root) else text
        point = np.array([[root], [null]]) if root in x else np.empty((2, 0))
        ax.plot(*point, "o", color=_VERMILION, markerfacecolor=face, label=text, zorder=3)
    _mark_covariates(ax, gammas)
    if wording.parameter is None:
        ax.set_xticks([])
    ax.set_xlabel(f"strength of hidden confounding, {symbol}" if wording.parameter else "Box")
    name = report.settings["outcome"]
    ax.set_ylabel(_literal(f"mean {name}" if wording.null is None else f"effect on {name}"))
    ax.set_title(_literal(report.estimand), fontsize="medium", wrap=True)
    # The bounds fan out to the right, so a little room frees the top for words.
    ax.margins(y=0.15)
    ax.legend(fontsize="small", loc="upper left")
    return ax


def plot_overlap(ax: "Axes | None", report: Summary, data: Data, weights: np.ndarray) -> "Axes":
    """Draw the propensities in each arm; `weights` are the estimand's own, for its title."""
    ax = _axes(ax)
    if report.arms is not None and len(report.arms) == 2 and report.propensity is not None:
        treated = report.settings["treated"]
        arm = 1 if treated is None else report.arms.index(treated)
        values, bins = report.propensity[:, arm], np.linspace(0, 1, 31)
        label = f"probability of {data.treatment_name} = {report.arms[arm]!r}"
    else:
        values = report.logging_prob
        bins = np.geomspace(values.min() / 1.1, values.max() * 1.1, 31)
        label = f"{'probability' if report.arms else 'density'} of the action taken"
        ax.set_xscale("log")
    for k, (name, rows) in enumerate(_groups(data)):
        shares = np.histogram(values[rows], bins.tolist(), weights=data.weight[rows])[0]
        shares = shares / data.weight[rows].sum()
        ax.stairs(shares, bins, color=_COLORS[k], alpha=0.15, fill=True)
        ax.stairs(shares, bins, color=_COLORS[k], linestyle=_LINES[k], linewidth=1.5, label=name)
    size = effective_size(np.abs(weights)) if weights.any() else 0
    title = f"Overlap: effective sample size {size:,.0f} of {len(data):,} rows"
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=_literal(label), ylabel="share of rows")
    ax.legend(fontsize="small")
    return ax


def plot_balance(ax: "Axes | None", names: Sequence[str], stages: dict[str, np.ndarray]) -> "Axes":
    """Draw a Love plot of the least balanced covariates, with one marker for each stage."""
    shown = np.argsort(np.abs(list(stages.values())).max(axis=0), kind="stable")[-_MOST_COVARIATES:]
    ax = _axes(ax, height=max(1.6 + 0.24 * len(shown), 3))
    ax.axvspan(-0.1, 0.1, color="0.92", linewidth=0)
    ax.axvline(0, color="0.3", linewidth=0.8)
    for (stage, values), color, marker in zip(
        stages.items(), (_VERMILION, _GREEN, _BLUE), "o^s", strict=False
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
    ax.set_yticks(range(len(shown)), [_literal(names[k]) for k in shown], fontsize="small")
    ax.set(xlabel="standardised mean difference", ylim=(-0.7, len(shown) - 0.3))
    of = f": the {len(shown)} least balanced of {len(names)}" if len(shown) < len(names) else ""
    ax.set_title(f"Covariate balance{of}", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def weights_title(wording: Wording, level: float, side: str) -> str:
    at = f" at {_symbol(wording)} = {level:g}" if wording.parameter else ""
    return f"Worst-case weights for the {side} bound{at}"


def plot_weights(
    ax: "Axes | None", data: Data, weights: np.ndarray, used: np.ndarray, title: str
) -> "Axes":
    """Draw the worst-case weights of the rows that the estimand has `used`."""
    ax = _axes(ax)
    # Evenly spaced ranks keep the smallest and the largest weight among the points shown.
    counted = np.flatnonzero(used)
    ranks = np.linspace(0, len(counted) - 1, min(len(counted), _MOST_POINTS)).astype(int)
    shown = np.zeros(len(data), bool)
    shown[counted[np.argsort(weights[counted])][ranks]] = True
    for k, (name, rows) in enumerate(_groups(data)):
        if (rows := rows & shown).any():
            style = {"color": _COLORS[k], "marker": _MARKERS[k], "alpha": 0.5, "linewidths": 0}
            ax.scatter(data.outcome[rows], weights[rows], s=14, label=name, **style)  # type: ignore[arg-type]
    ax.axhline(1, color="0.3", linewidth=0.8)
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=_literal(data.outcome_name), ylabel="factor on the row's weight")
    if shown.any():
        ax.legend(fontsize="small")
    return ax


def _mark_covariates(ax: "Axes", gammas: dict[Label, float]) -> None:
    (left, right), beyond = ax.get_xlim(), []
    words: dict[str, Any] = {"fontsize": "small", "va": "bottom", "textcoords": "offset points"}
    for name, gamma in sorted(gammas.items(), key=lambda item: item[1]):
        label = _literal(f"hiding {name}: Γ = {gamma:.3g}")
        # A mark far to the right would squeeze the bounds into a corner.
        if not left <= gamma <= right:
            beyond.append(f"{label} {'←' if gamma < left else '→'}")
            continue
        ax.axvline(gamma, color=_GREEN, linestyle="--", linewidth=1.2)
        # Marks that nearly coincide put their words on opposite sides.
        side, shift = (("right", -2), ("left", 3))[len(ax.texts) % 2]
        at = ("data", "axes fraction")
        ax.annotate(label, (gamma, 0), (shift, 4), xycoords=at, rotation=90, ha=side, **words)
    if beyond:
        words |= {"xycoords": "axes fraction", "ha": "right", "va": "top"}
        ax.annotate("\n".join(beyond), (1, 1), (-4, -4), **words)


def _groups(data: Data) -> list[tuple[str, np.ndarray]]:
    """The rows of each arm, or all rows where arms are too many to tell apart."""
    if data.labels is None or len(data.labels) > len(_COLORS):
        return [("all actions", np.ones(len(data), bool))]
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    names = (_literal(f" {data.treatment_name} = {arm!r}") for arm in data.labels)
    return [(name, data.action == k) for k, name in enumerate(names)]


def _symbol(wording: Wording) -> str:
    return "Γ" if wording.parameter == "Gamma" else "budget"


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _axes(ax: "Axes | None", height: float = 4.5) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the extra 'plot'.") from error
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]
