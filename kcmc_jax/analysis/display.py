"""A report as text and as HTML.

The text is ASCII apart from the user's own words, so that any console can print it.
"""

import math
import textwrap
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from kcmc_jax.analysis.curve import Curve
from kcmc_jax.models import Tan

if TYPE_CHECKING:
    from kcmc_jax.analysis.report import Report

_WIDTH = 100


def as_text(report: "Report", curve: Curve) -> str:
    def wrapped(text: str) -> str:
        return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)

    lines = [report.estimand, *_summary(report), "", *text_table(_table(report, curve)), ""]
    lines.append(wrapped(_sentence(report, curve)))
    # One line each, so that a search of a log finds the whole of it.
    lines += [f"Warning: {warning}" for warning in report.warnings]
    lines += [f"Note: {note}" for note in report.notes]
    return "\n".join(lines)


def as_html(report: "Report", curve: Curve) -> str:
    def tag(name: str, text: str, style: str = "") -> str:
        # Notebooks read $...$ as mathematics unless the two signs lie in different elements.
        literal = escape(text).replace("$", "<span>$</span>")
        return f'<{name} style="{style}">{literal}</{name}>'

    cell = "padding:0.2em 0.8em;text-align:right;font-variant-numeric:tabular-nums"
    header, *rows = _table(report, curve)
    head = "".join(tag("th", text, f"{cell};border-bottom:1px solid") for text in header)
    body = "".join(f"<tr>{''.join(tag('td', text, cell) for text in row)}</tr>" for row in rows)
    line, flag = "margin:0.3em 0", "border-left:4px solid #d55e00;padding-left:0.6em"
    parts = [
        tag("p", report.estimand, f"{line};font-weight:bold"),
        *(tag("p", text, line) for text in _summary(report)),
        '<table style="border-collapse:collapse;color:inherit;margin:0.6em 0">',
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>",
        tag("p", _sentence(report, curve), line),
        *(tag("p", f"Warning: {warning}", f"{line};{flag}") for warning in report.warnings),
        *(
            tag("p", f"Note: {note}", f"{line};opacity:0.75;font-size:0.9em")
            for note in report.notes
        ),
    ]
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:48em">{"".join(parts)}</div>'
    )


def text_table(rows: list[list[str]], left: int = 0) -> list[str]:
    """Rows of cells as aligned lines, the first `left` columns to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join(
            text.ljust(width) if position < left else text.rjust(width)
            for position, (text, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def number_format(report: "Report") -> Callable[[float], str]:
    """Enough digits to show two of the standard error, and the same on every line."""
    error, size = report.standard_error, abs(report.estimate)
    if not 1e-12 * size < error < math.inf:
        return lambda value: f"{value + 0.0:.6g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 9:
        return lambda value: f"{value + 0.0:,.{max(-last, 0)}f}"
    digits = max(math.floor(math.log10(max(size, error))) - last, 2)
    return lambda value: f"{value:.{digits}e}"


def _summary(report: "Report") -> list[str]:
    show, settings = number_format(report), report.settings
    return [
        f"{len(report.rows):,} rows; {settings['estimator']} estimator; model {settings['model']}; "
        f"{report.basis_size:,} basis columns",
        f"Logging policy: {settings['logging_policy']}",
        f"With no hidden confounding: {show(report.estimate)} "
        f"(standard error {show(report.standard_error)})",
    ]


def _table(report: "Report", curve: Curve) -> list[list[str]]:
    show = number_format(report)
    rows = [[curve.parameter or "model", "lower", "upper", f"{confidence(report)} interval"]]
    for k, level in enumerate(curve.levels):
        name = "Box" if level is None else f"{level:g}"
        interval = f"{show(report.lower_ci[k])} to {show(report.upper_ci[k])}"
        rows.append([name, show(report.lower[k]), show(report.upper[k]), interval])
    return rows


def confidence(report: "Report") -> str:
    return f"{100 * report.settings['confidence']:g}%"


def _sentence(report: "Report", curve: Curve) -> str:
    order = np.argsort(report.levels)
    show, last = number_format(report), order[-1]
    condition = f"If hidden confounding stays within the model{curve.where([report.levels[last]])}"
    if curve.parameter == "Gamma" and curve.model.divergence is None:
        what = "odds" if isinstance(curve.model.box, Tan) else "likelihood"
        condition = (
            f"If hidden factors change the {what} of any action by at most a factor of "
            f"{report.levels[last]:g}"
        )
    is_contrast = curve.estimator.estimand.is_contrast
    sentence = (
        f"{condition}, the {'effect' if is_contrast else 'value'} lies between "
        f"{show(report.lower_ci[last])} and {show(report.upper_ci[last])}, with "
        f"{confidence(report)} confidence."
    )
    if not is_contrast or curve.parameter is None:
        return sentence
    clear = ((report.lower_ci > 0) | (report.upper_ci < 0))[order]
    at = [f"{curve.parameter} = {level:g}" for level in report.levels[order]]
    if clear.all():
        return f"{sentence} The interval excludes 0 at every level shown."
    if not clear[0]:
        return f"{sentence} The interval includes 0 already at {at[0]}."
    first = int(clear.argmin())
    return f"{sentence} The interval excludes 0 at {at[first - 1]}, but not at {at[first]}."
