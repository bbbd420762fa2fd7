"""The sizes beyond which an analysis is refused, before anything large is allocated."""

MAX_ARMS = 1_000
MAX_CATEGORIES = 1_000
MAX_ENCODED_COLUMNS = 5_000
MAX_BASIS_COLUMNS = 2_000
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
