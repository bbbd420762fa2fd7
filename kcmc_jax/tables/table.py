"""A user's table, and the arrays that go with its rows."""

import copy
import difflib
from collections.abc import Callable, Hashable, Mapping
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_pandas_like_dataframe, is_pandas_like_series

from kcmc_jax.tables.columns import Column, plain_label, read_column
from kcmc_jax.tables.parsing import read_text, tidy

Parser = Callable[[Column], Column]
_YES_NO = {"yes": 1.0, "no": 0.0}


class Table:
    """Named columns from pandas, Polars, PyArrow or a mapping, on the rows that are in use.

    A *source* is a column's name, an array with one value for each row of the user's table, or
    one number for all rows. `rows` holds the positions in use, and messages count rows that way.
    """

    def __init__(self, data: Any) -> None:
        self._sources = _sources_of(data)
        if not self._sources:
            raise ValueError("data has no columns.")
        sources = self._sources.values()
        self._index = next((source.index for source in sources if _has_index(source)), None)
        self.size = next((len(source) for source in sources if _has_rows(source)), 0)
        if self.size == 0:
            raise ValueError("data has no rows.")
        self.rows = np.arange(self.size)
        self._read: dict[tuple[Hashable, Parser | None], Column] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._sources

    def take(self, rows: np.ndarray) -> "Table":
        """The table on some of its rows, given as a mask or as positions among those in use."""
        part = copy.copy(self)
        part.rows = self.rows[rows]
        return part

    def require(self, name: Hashable, argument: str) -> None:
        """Refuse a name, which the user gave as `argument`, unless it is a column's."""
        if not isinstance(name, Hashable):
            raise TypeError(f"{argument} must be a column's name, not a {type(name).__name__}.")
        if name not in self._sources:
            raise ValueError(f"{argument}: data has no column {name!r}. {self._suggestion(name)}")

    def named(self, name: Hashable, argument: str, parser: Parser | None = read_text) -> Column:
        """The column of that name, which the user gave as `argument`."""
        self.require(name, argument)
        if (name, parser) not in self._read:
            self._read[name, parser] = self._whole(f"column {name!r}", self._sources[name], parser)
        return self._read[name, parser].take(self.rows)

    def resolve(self, source: Any) -> Any:
        """The column itself if `source` is its name but no string, which `column` would misread."""
        is_name = isinstance(source, Integral | tuple) and not isinstance(source, bool)
        return self._sources[source] if is_name and source in self else source

    def column(self, source: Any, argument: str, parser: Parser | None = read_text) -> Column:
        """The values of a source, missing ones included."""
        if isinstance(source, str):
            return self.named(source, argument, parser)
        if not _has_rows(source):
            source = np.full(self.size, source)
        return self._whole(argument, source, parser).take(self.rows)

    def numbers(self, source: Any, argument: str) -> np.ndarray:
        """The values of a source as finite float64 numbers."""
        return self.finite(self.column(source, argument))

    def finite(self, column: Column) -> np.ndarray:
        """The values of a column of this table as finite float64 numbers."""
        self.refuse(column.missing, f"{column.name} must have no missing values")
        values = _labels_as_numbers(column) if column.coded else column.values.astype(np.float64)
        self.refuse(~np.isfinite(values), f"{column.name} must be finite", values)
        return values

    def refuse(
        self, bad: np.ndarray, requirement: str, values: np.ndarray | None = None, advice: str = ""
    ) -> None:
        """Raise an error with the count and the first of the `bad` rows, if there are any."""
        if not bad.any():
            return
        first, count = bad.argmax(), int(bad.sum())
        value = "" if values is None else f", with {values[first]:.9g}"
        verb = "breaks" if count == 1 else "break"
        raise ValueError(
            f"{requirement}, but {count:,} of {len(bad):,} rows {verb} "
            f"this; the first is row {self.rows[first]}{value}. {advice}".rstrip()
        )

    def _whole(self, name: str, source: Any, parser: Parser | None) -> Column:
        column = read_column(name, self._aligned(name, source))
        if len(column.values) != self.size:
            raise ValueError(f"{name} has {len(column.values):,} rows, but data has {self.size:,}.")
        return parser(column) if parser else column

    def _aligned(self, name: str, source: Any) -> Any:
        """A pandas object in the order of the table's index."""
        if not _has_index(source):
            return source
        index, advice = source.index, "Pass its .to_numpy() to match rows by position."
        if self._index is None:
            if index.is_monotonic_increasing:
                return source
            raise ValueError(
                f"{name} has a shuffled index, but data has none to align by. {advice}"
            )
        if index.equals(self._index):
            return source
        if not (index.is_unique and self._index.is_unique and self._index.isin(index).all()):
            raise ValueError(
                f"{name} cannot be aligned with data: their indexes differ, and have repeated or "
                f"unmatched labels. {advice}"
            )
        return source.reindex(self._index)

    def _suggestion(self, name: Hashable) -> str:
        names = {tidy(str(known)).casefold(): known for known in self._sources}
        wanted = tidy(str(name)).casefold()
        if close := difflib.get_close_matches(wanted, names, n=1):
            return f"Did you mean {names[close[0]]!r}?"
        listed = ", ".join(repr(known)[:80] for known in list(self._sources)[:12])
        listed += ", ..." if len(self._sources) > 12 else "."
        # These are what pandas and Polars call a column that has no header.
        unnamed = any(str(x).startswith(("Unnamed: ", "_duplicated_")) for x in self._sources)
        if len(names) == 1 or unnamed:
            listed += " Was the file read with the right separator, encoding and header row?"
        return f"Its columns are {listed}"


def split_columns(source: Any) -> dict[Hashable, Any] | None:
    """The columns of a dataframe by name, or those of a matrix by position; else None."""
    frame = nw.from_native(source, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return {name: frame.get_column(name).to_native() for name in frame.columns}
    if isinstance(source, list | tuple):
        if source and all(isinstance(item, str) for item in source):
            return {name: name for name in source}
        source = np.array(source, dtype=object)
    if len(getattr(source, "shape", ())) == 2:
        return dict(enumerate(np.asanyarray(source).T))
    return None


def describe_source(source: Any) -> str | None:
    """A column's name, a number or an estimator as it was written; an array in a word."""
    if source is None:
        return None
    if _has_rows(source) and not hasattr(source, "fit"):
        return "<array>"
    return " ".join(repr(plain_label(source) if np.isscalar(source) else source).split())


def _sources_of(data: Any) -> dict[Hashable, Any]:
    if isinstance(data, Mapping):
        return dict(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            "data must be a pandas, Polars or PyArrow table, or a mapping from names to arrays, "
            f"not a {type(data).__name__}."
        )
    return split_columns(frame) or {}


def _has_index(source: Any) -> bool:
    return is_pandas_like_series(source) or is_pandas_like_dataframe(source)


def _has_rows(source: Any) -> bool:
    sized = hasattr(source, "__len__") and not isinstance(source, str | bytes)
    return sized and getattr(source, "shape", None) != ()


def _labels_as_numbers(column: Column) -> np.ndarray:
    labels, codes = column.distinct()
    words = [tidy(str(label)).casefold() for label in labels]
    if set(words) <= _YES_NO.keys():
        return np.array([_YES_NO[word] for word in words])[codes]
    spelled = read_text(read_column(column.name, labels))
    if spelled.coded or spelled.missing.any():
        odd = labels[spelled.missing.argmax()]
        raise ValueError(f"{column.name} must hold numbers, but holds {odd!r}.")
    return spelled.values.astype(np.float64)[codes]
