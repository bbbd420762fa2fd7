"""The sizes beyond which an analysis is refused, before anything large is allocated."""

import itertools
from collections.abc import Sequence

MAX_ARMS = 1_000
MAX_CATEGORIES = 1_000
MAX_PERIODS = 200
MAX_ENCODED_COLUMNS = 5_000
MAX_BASIS_COLUMNS = 2_000
MAX_LANDMARKS = 5_000
MAX_LAYERS = 100
MAX_WEIGHTS = 10_000_000
# 4 GB in float64. A solve holds a few arrays of the size of its basis.
MAX_CELLS = 500_000_000


def check_size(what: str, rows: int, columns: int, most_columns: int, advice: str) -> None:
    """Refuse a dense array of `rows` × `columns` that is too wide or too large."""
    if columns > most_columns:
        raise ValueError(
            f"{what} would have {columns:,} columns; the limit is {most_columns:,}. {advice}"
        )
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{what} would have {rows:,} rows of {columns:,} columns; the limit is "
            f"{MAX_CELLS:,} cells. {advice}"
        )


def check_network(widths: Sequence[int], rows: int = 0) -> None:
    """Refuse a network, given by the widths of its input and of each layer, that is too large."""
    widths = [int(width) for width in widths]  # NumPy's integers would overflow
    weights = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(widths))
    for what, size, limit in (
        ("hidden layers", len(widths) - 2, MAX_LAYERS),
        ("weights", weights, MAX_WEIGHTS),
        ("cells in its layers", rows * sum(widths[1:]), MAX_CELLS),
    ):
        if size > limit:
            raise ValueError(
                f"The network would have {size:,} {what}; the limit is {limit:,}. Make `hidden` "
                "smaller."
            )
