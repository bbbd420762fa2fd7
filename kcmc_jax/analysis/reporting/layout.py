"""The parts of a printed result, as text and as HTML.

The text is ASCII apart from the user's own words, so that any console can print it.
"""

import textwrap
from dataclasses import dataclass
from html import escape

_WIDTH = 100


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The parts of a printed result."""

    title: str
    finding: str = ""  # it leads, and the heading then follows the table
    heading: list[str]
    table: list[list[str]]
    left_columns: int = 0  # how many of its first columns hold words
    sentence: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def as_text(layout: Layout) -> str:
    before, after = _around_table(layout)
    lines = [
        layout.title,
        *([filled(layout.finding)] if layout.finding else before),
        "",
        *text_table(layout.table, layout.left_columns),
        "",
        filled(layout.sentence),
        *after,
    ]
    # One line each, so that a search of a log finds the whole of it.
    lines += [f"Warning: {warning}" for warning in layout.warnings]
    lines += [f"Note: {note}" for note in layout.notes]
    return "\n".join(lines)


def filled(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _around_table(layout: Layout) -> tuple[list[str], list[str]]:
    return ([layout.finding], layout.heading) if layout.finding else (layout.heading, [])


def as_html(layout: Layout) -> str:
    line = "margin:0.3em 0"
    flag = "border-left:4px solid #d55e00;padding-left:0.6em"
    small = f"{line};opacity:0.75;font-size:0.9em"
    before, after = _around_table(layout)
    parts = [
        tag("p", layout.title, f"{line};font-weight:bold"),
        *(tag("p", text, line) for text in before),
        html_table(layout.table, layout.left_columns),
        tag("p", layout.sentence, line),
        *(tag("p", f"Warning: {warning}", f"{line};{flag}") for warning in layout.warnings),
        *(tag("p", text, small) for text in after),
        *(tag("p", f"Note: {note}", small) for note in layout.notes),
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

    head = line(rows[0], "th", ";border-bottom:1px solid")
    body = (line(x, "td") for x in rows[1:])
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
