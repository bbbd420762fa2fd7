"""The plots of a report. The colours are Okabe and Ito's, and no meaning rests on colour alone."""

import math
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from kcmc_jax.analysis.curve import SIDES, Curve
from kcmc_jax.analysis.display import confidence
from kcmc_jax.analysis.overlap import effective_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kcmc_jax.analysis.report import Report

_BLUE, _VERMILION, _GREEN, _PURPLE = _COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
_LINES, _MARKERS = ("-", "--", ":", "-."), "o^sD"
_MOST_POINTS = 5_000


def plot_bounds(
    report: "Report", curve: Curve, ax: "Axes | None", null: float | None, covariates: Any
) -> "Axes":
    ax = _axes(ax)
    is_contrast = curve.estimator.estimand.is_contrast
    null = 0.0 if null is None and is_contrast else null
    roots = {}
    if null is not None and curve.parameter is not None:
        found = report.breakdown(null)
        roots = {"bound": found.bound, "interval": found.interval}
    # The lines run through the roots, so that each crosses the null where it is marked.
    near = [root for root in roots.values() if root <= 2 * report.levels.max()]
    levels = [None] if curve.parameter is None else sorted({*report.levels.tolist(), *near})
    x = [0.0 if level is None else level for level in levels]
    lower, upper, low, high = (
        [side(level, sign) for level in levels]
        for side in (curve.bound, curve.interval)
        for sign in SIDES.values()
    )
    label = f"{confidence(report)} interval"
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
    symbol = _symbol(curve)
    for (name, root), face in zip(roots.items(), (_VERMILION, "white"), strict=False):
        text = f"{name} reaches {null:g} at {symbol} = {root:.3g}"
        text = f"{name} never reaches {null:g}" if math.isinf(root) else text
        point = np.array([[root], [null]]) if root in near else np.empty((2, 0))
        ax.plot(*point, "o", color=_VERMILION, markerfacecolor=face, label=text, zorder=3)
    if curve.parameter == "Gamma":
        _mark_covariates(ax, report, covariates)
    if curve.parameter is None:
        ax.set_xticks([])
    ax.set_xlabel(f"strength of hidden confounding, {symbol}" if curve.parameter else "Box")
    name = curve.estimator.study.outcome_name
    ax.set_ylabel(_literal(f"effect on {name}" if is_contrast else f"mean {name}"))
    ax.set_title(_literal(report.estimand), fontsize="medium", wrap=True)
    # The bounds fan out to the right, so a little room frees the top for words.
    ax.margins(y=0.15)
    ax.legend(fontsize="small", loc="upper left")
    return ax


def plot_overlap(report: "Report", curve: Curve, ax: "Axes | None") -> "Axes":
    ax = _axes(ax)
    study, estimand = curve.estimator.study, curve.estimator.estimand
    if report.arms is not None and len(report.arms) == 2 and report.propensity is not None:
        arm = 1 if estimand.treated is None else estimand.treated
        values, bins = report.propensity[:, arm], np.linspace(0, 1, 31)
        label = f"probability of {study.treatment_name} = {report.arms[arm]!r}"
    else:
        values = report.logging_prob
        bins = np.geomspace(values.min() / 1.1, values.max() * 1.1, 31)
        label = f"{'probability' if report.arms else 'density'} of the action taken"
        ax.set_xscale("log")
    for k, (name, rows) in enumerate(_groups(report, curve)):
        shares = np.histogram(values[rows], bins.tolist(), weights=study.weight[rows])[0]
        shares = shares / study.weight[rows].sum()
        ax.stairs(shares, bins, color=_COLORS[k], alpha=0.15, fill=True)
        ax.stairs(shares, bins, color=_COLORS[k], linestyle=_LINES[k], linewidth=1.5, label=name)
    weights = study.weight * np.abs(estimand.target) / report.logging_prob
    size = effective_size(weights) if weights.any() else 0
    title = f"Overlap: effective sample size {size:,.0f} of {len(study):,} rows"
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=_literal(label), ylabel="share of rows")
    ax.legend(fontsize="small")
    return ax


def plot_weights(
    report: "Report", curve: Curve, ax: "Axes | None", level: float | None, side: str
) -> "Axes":
    weights, study = report.weights(level, side), curve.estimator.study
    ax = _axes(ax)
    # Evenly spaced ranks keep the smallest and the largest weight among the points shown.
    counted = np.flatnonzero(curve.estimator.estimand.target)
    ranks = np.linspace(0, len(counted) - 1, min(len(counted), _MOST_POINTS)).astype(int)
    shown = np.zeros(len(study), bool)
    shown[counted[np.argsort(weights[counted])][ranks]] = True
    for k, (name, rows) in enumerate(_groups(report, curve)):
        if (rows := rows & shown).any():
            style = {"color": _COLORS[k], "marker": _MARKERS[k], "alpha": 0.5, "linewidths": 0}
            ax.scatter(study.outcome[rows], weights[rows], s=14, label=name, **style)  # type: ignore[arg-type]
    ax.axhline(1, color="0.3", linewidth=0.8)
    level = report.levels.max() if level is None else level
    at = f" at {_symbol(curve)} = {level:g}" if curve.parameter else ""
    ax.set_title(f"Worst-case weights for the {side} bound{at}", fontsize="medium")
    ax.set(xlabel=_literal(study.outcome_name), ylabel="factor on the row's weight")
    if shown.any():
        ax.legend(fontsize="small")
    return ax


def _mark_covariates(ax: "Axes", report: "Report", covariates: Any) -> None:
    if not covariates:
        return
    strengths = report.calibrate()
    if isinstance(covariates, Integral):
        covariates = list(strengths)[: int(covariates)]
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if unknown := [name for name in names if name not in strengths]:
        raise ValueError(f"{unknown[0]!r} is not among the covariates {list(strengths)}.")
    (left, right), beyond = ax.get_xlim(), []
    words: dict[str, Any] = {"fontsize": "small", "va": "bottom", "textcoords": "offset points"}
    for name in sorted(names, key=lambda name: strengths[name].gamma):
        gamma = strengths[name].gamma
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


def _groups(report: "Report", curve: Curve) -> list[tuple[str, np.ndarray]]:
    """The rows of each arm, or all rows where arms are too many to tell apart."""
    study = curve.estimator.study
    if report.arms is None or len(report.arms) > len(_COLORS):
        return [("all actions", np.ones(len(study), bool))]
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    names = (_literal(f" {study.treatment_name} = {arm!r}") for arm in report.arms)
    return [(name, study.action == k) for k, name in enumerate(names)]


def _symbol(curve: Curve) -> str:
    return "Γ" if curve.parameter == "Gamma" else "budget"


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the extra 'plot'.") from error
    return pyplot.subplots(figsize=(7, 4.5), layout="constrained")[1]
