"""Columns of text that stand for numbers, booleans or dates."""

import re
import string
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.tables import dates, numerals
from kcmc_jax.tables.columns import Column, Kind
from kcmc_jax.tables.labels import Label, quote, word_of
from kcmc_jax.tables.notation import Notation

# Only among numbers, booleans or dates: among words, "None" or "NA" may well be a category.
_NO_VALUE = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"),
    *"-–—.?",
    *(f".{letter}" for letter in f"{string.ascii_lowercase}_"),  # as Stata and SAS write them
}
_TRUTH = {"true": True, "false": False}
_YES_NO = {"yes": True, "no": False}


def read_text(column: Column) -> Column:
    """Read text as the numbers, booleans or dates that it spells; leave words as they are.

    Text that is neither plainly one nor the other is refused.
    """
    if column.kind != "text":
        return column
    labels = _spelled(column)
    if truths := _truths(labels, _TRUTH):
        return _with_values(column, "boolean", truths, Notation(from_text=True), "booleans")
    if dates.look_like_dates(labels):
        return _as_dates(column, labels, None)
    if (found := numerals.find_numerals(column.name, labels)) is None:
        return column
    notation, unclear = numerals.infer_notation(column.name, found)
    return replace(_as_numbers(column, found, notation), unclear=unclear)


def read_labels(column: Column) -> Column:
    """Read labels as numbers or booleans if all of them are, and otherwise as they stand."""
    if column.kind == "text" or (column.coded and all(isinstance(x, str) for x in column.labels)):
        words = map(word_of, _spelled(column))
        if all(re.fullmatch(r"[-+]?[\d.,]+", word) or word in _TRUTH for word in words):
            return read_text(replace(column, kind="text"))
    return column


def read_numbers(column: Column) -> Column:
    """Read a column that must hold numbers: categories count as text, and "yes" as 1."""
    if not column.coded:
        return column
    text = column.as_text()
    if answers := _truths(_spelled(text), _YES_NO):
        return _with_values(text, "boolean", answers, Notation(from_text=True), "booleans")
    if (numbers := read_text(text)).coded:
        odd = numerals.first_word(_spelled(text) or list(text.labels))
        raise ValueError(f"{column.name} must hold numbers, but holds {quote(odd)}.")
    return numbers


@dataclass(frozen=True)
class ReadAs:
    """Read new rows as the training rows were read, so that no value depends on its neighbours.

    Without a notation the new rows must settle their own.
    """

    notation: Notation | None

    def __call__(self, column: Column) -> Column:
        if self.notation is None:
            column = read_numbers(column)
            if column.unclear is not None:
                raise numerals.two_readings(column.name, column.unclear)
            return column
        if column.coded:
            column = _read_known(column.as_text(), self.notation)
        found, known = column.notation.quantity, self.notation.quantity
        if found != known and not column.missing.all():
            raise ValueError(
                f"{column.name} holds a {found} on each row, but in training it held a {known}."
            )
        return column


def _read_known(column: Column, known: Notation) -> Column:
    labels = _spelled(column)
    if truths := _truths(labels, _TRUTH | _YES_NO):
        return _with_values(column, "boolean", truths, Notation(from_text=True), "booleans")
    if known.quantity == "date" or dates.look_like_dates(labels):
        return _as_dates(column, labels, known)
    found = numerals.require_numerals(column.name, labels)
    numerals.check_notation(column.name, found, known)
    return _as_numbers(column, found, replace(known, quantity="number"))


def _spelled(column: Column) -> list[Label]:
    return [label for label in column.labels if word_of(label) not in _NO_VALUE]


def _truths(labels: list[Label], words: Mapping[str, bool]) -> dict[Label, bool]:
    """The truth of each label, or nothing unless all are among the `words`."""
    if all(word_of(label) in words for label in labels):
        return {label: words[word_of(label)] for label in labels}
    return {}


def _as_dates(column: Column, labels: list[Label], known: Notation | None) -> Column:
    days, notation = dates.read_dates(column.name, labels, known)
    return _with_values(column, "date", days, notation, dates.describe_dates(notation))


def _as_numbers(column: Column, found: numerals.Numerals, notation: Notation) -> Column:
    values, reading = numerals.values_of(found, notation), numerals.describe_numbers(notation)
    return _with_values(column, "number", values, notation, reading)


def _with_values(
    column: Column, kind: Kind, values: Mapping[Label, float], notation: Notation, reading: str
) -> Column:
    """The column with each label replaced by its value; a label that has none is missing."""
    absent = np.array([label not in values for label in column.labels])
    if absent.any():
        reading += f", with {column.labels[absent.argmax()]!r} as a missing value"
    by_label = np.array([values.get(label, False) for label in column.labels])
    return Column(
        column.name,
        kind,
        by_label[column.values],
        column.missing | absent[column.values],
        notation=notation,
        reading=f"text read as {reading}",
    )
