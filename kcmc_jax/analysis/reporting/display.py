"""A report as text and as HTML.

The text is ASCII apart from the user's own words, so that any console can print it.
"""

import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from html import escape
from typing import Protocol

import numpy as np

from kcmc_jax.analysis.nuisance.learner.stack import Learner
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.models import Tan

_WIDTH = 100


class Estimated(Protocol):
    @property
    def estimate(self) -> float: ...

    @property
    def standard_error(self) -> float: ...


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The parts of a printed result."""

    title: str
    heading: list[str]
    table: list[list[str]]
    sentence: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def layout_of(summary: Summary, wording: Wording) -> Layout:
    return Layout(
        title=summary.estimand,
        heading=_heading(summary, wording),
        table=_table(summary, wording),
        sentence=_sentence(summary, wording),
        warnings=summary.warnings,
        notes=summary.notes,
    )


def as_text(layout: Layout) -> str:
    sentence = textwrap.fill(
        layout.sentence, _WIDTH, break_long_words=False, break_on_hyphens=False
    )
    lines = [layout.title, *layout.heading, "", *text_table(layout.table), "", sentence]
    # One line each, so that a search of a log finds the whole of it.
    lines += [f"Warning: {warning}" for warning in layout.warnings]
    lines += [f"Note: {note}" for note in layout.notes]
    return "\n".join(lines)


def as_html(layout: Layout) -> str:
    line, flag = "margin:0.3em 0", "border-left:4px solid #d55e00;padding-left:0.6em"
    parts = [
        tag("p", layout.title, f"{line};font-weight:bold"),
        *(tag("p", text, line) for text in layout.heading),
        html_table(layout.table),
        tag("p", layout.sentence, line),
        *(tag("p", f"Warning: {warning}", f"{line};{flag}") for warning in layout.warnings),
        *(tag("p", f"Note: {x}", f"{line};opacity:0.75;font-size:0.9em") for x in layout.notes),
    ]
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:48em">{"".join(parts)}</div>'
    )


def tag(name: str, text: str, style: str = "") -> str:
    """An element whose text stays text."""
    # Notebooks read $...$ as mathematics unless the two signs lie in different elements.
    literal = escape(text).replace("$", "<span>$</span>")
    return f'<{name} style="{style}">{literal}</{name}>'


def html_table(rows: list[list[str]], left: int = 0) -> str:
    """A header and rows of cells, the first `left` columns to the left."""

    def line(row: list[str], name: str, style: str = "") -> str:
        cell = "padding:0.2em 0.8em;font-variant-numeric:tabular-nums;text-align:"
        cells = (
            tag(name, x, cell + ("left" if k < left else "right") + style)
            for k, x in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head, body = line(rows[0], "th", ";border-bottom:1px solid"), (line(x, "td") for x in rows[1:])
    return (
        '<table style="border-collapse:collapse;color:inherit;margin:0.6em 0">'
        f"<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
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


def number_format(summary: Estimated) -> Callable[[float], str]:
    return digits_for(abs(summary.estimate), summary.standard_error)


def digits_for(size: float, error: float) -> Callable[[float], str]:
    """Enough digits to show two of the standard error, and the same on every line."""
    if not 1e-12 * size < error < math.inf:
        return lambda value: f"{value + 0.0:.6g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 9:
        return lambda value: f"{value + 0.0:,.{max(-last, 0)}f}"
    digits = max(math.floor(math.log10(max(size, error))) - last, 2)
    return lambda value: f"{value:.{digits}e}"


def _heading(summary: Summary, wording: Wording) -> list[str]:
    show, settings = number_format(summary), summary.settings
    return [
        f"{len(summary.rows):,} rows; {settings['estimator']} estimator; "
        f"model {settings['model']}; {summary.basis_size:,} basis columns",
        f"Logging policy: {settings['logging_policy']}",
        *learner_lines(summary.learners, wording),
        f"With no hidden confounding: {show(summary.estimate)} "
        f"(standard error {show(summary.standard_error)})",
    ]


def learner_lines(fits: dict[str, tuple[Learner, ...]], wording: Wording) -> Iterator[str]:
    """The learners that the stacks use, each with its weight and its held-out loss."""
    for nuisance, learners in fits.items():
        loss = "log loss" if nuisance != "outcome" or wording.binary else "squared error"
        used = [
            f"{each.weight:.2f} x " * (len(learners) > 1) + f"{each.name} ({each.loss:.4g})"
            for each in learners
            if each.weight >= 0.005
        ]
        yield f"{nuisance.capitalize()} (held-out {loss}): {' + '.join(used) or 'a constant'}"


def _table(summary: Summary, wording: Wording) -> list[list[str]]:
    show = number_format(summary)
    rows = [[wording.parameter or "model", "lower", "upper", f"{wording.confidence} interval"]]
    for k, level in enumerate(summary.levels):
        name = f"{level:g}" if wording.parameter else "Box"
        interval = f"{show(summary.lower_ci[k])} to {show(summary.upper_ci[k])}"
        rows.append([name, show(summary.lower[k]), show(summary.upper[k]), interval])
    return rows


def _sentence(summary: Summary, wording: Wording) -> str:
    order = np.argsort(summary.levels)
    show, last = number_format(summary), order[-1]
    condition = "If hidden confounding stays within the model"
    if wording.dropout:
        condition = "If hidden confounding and informative dropout together stay within the model"
    condition += wording.where(summary.levels[last])
    if wording.parameter == "Gamma" and wording.model.divergence is None:
        what = "odds" if isinstance(wording.model.box, Tan) else "likelihood"
        event = "any action"
        if wording.dropout:
            event = "taking any action and being observed (confounding and dropout together)"
        condition = (
            f"If hidden factors change the {what} of {event} by at most a factor of "
            f"{summary.levels[last]:g}"
        )
    null = wording.null
    sentence = (
        f"{condition}, the {wording.noun} lies between "
        f"{show(summary.lower_ci[last])} and {show(summary.upper_ci[last])}, with "
        f"{wording.confidence} confidence."
    )
    if null is None or wording.parameter is None:
        return sentence
    clear = ((summary.lower_ci > null) | (summary.upper_ci < null))[order]
    at = [f"{wording.parameter} = {level:g}" for level in summary.levels[order]]
    if clear.all():
        return f"{sentence} The interval excludes {null:g} at every level shown."
    if not clear[0]:
        return f"{sentence} The interval includes {null:g} already at {at[0]}."
    first = int(clear.argmin())
    return f"{sentence} The interval excludes {null:g} at {at[first - 1]}, but not at {at[first]}."
