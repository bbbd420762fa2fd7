"""The argument `counts`: rows that each stand for several identical people.

The rows are repeated, so every later stage sees the expanded table. Where that would be huge, a row
is repeated fewer times, and its copies share its count evenly.
"""

from typing import Any, NamedTuple

import numpy as np

from kcmc_jax.tables.table import Table

# The default fits learn from no more rows than this, so further copies would teach them nothing.
_MOST_COPIES = 200_000
_MOST_GROWTH = 5  # a large table is still expanded in full if it grows by no more than this
# A row with a small share, such as one of rare events, gets enough copies to be in every fold.
_FEWEST_COPIES = (2, 50)


class Copies(NamedTuple):
    """The rows of the expanded table."""

    source: np.ndarray  # the position of the row that each is a copy of
    people: np.ndarray | None  # how many people each stands for; None if that is always one


def read_counts(table: Table, source: Any) -> np.ndarray:
    counts = table.numbers(source, "counts")
    table.refuse(counts < 0, "counts must not be negative", counts)
    advice = "A count is a number of identical people. Sampling weights go in sample_weight."
    table.refuse(counts != counts.round(), "counts must be whole numbers", counts, advice)
    return counts


def counted_rows(table: Table, source: Any) -> tuple[Table, list[str]]:
    """The rows that stand for anyone, and a note of any others."""
    if source is None or (kept := read_counts(table, source) > 0).all():
        return table, []
    if not kept.any():
        raise ValueError("counts is 0 on every row in use.")
    return table.take(kept), [
        f"Left out {(~kept).sum():,} of {len(table):,} rows with a count of 0."
    ]


def copies_of(counts: np.ndarray) -> Copies:
    """Copies of the rows, in their order, from counts that are all positive."""
    rows = np.arange(len(counts))
    total = counts.sum()
    if total <= max(_MOST_COPIES, _MOST_GROWTH * len(counts)):
        return Copies(np.repeat(rows, counts.astype(int)), None)
    fewest = np.clip(_MOST_COPIES // (2 * len(counts)), *_FEWEST_COPIES)
    number = np.minimum(counts, np.maximum(np.ceil(counts / total * _MOST_COPIES / 2), fewest))
    source = np.repeat(rows, number.astype(int))
    return Copies(source, (counts / number)[source])


def copy_notes(copies: Copies) -> list[str]:
    if copies.people is None:
        return []
    return [
        f"The {copies.people.sum():,.0f} people are represented by {len(copies.source):,} weighted "
        "copies of the rows, which is what a warning counts. The standard errors are those of all."
    ]
