"""The columns of a user's table or matrix, each still in its own library's form."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_pandas_like_dataframe, is_pandas_like_series
from scipy.sparse import csc_array, issparse

from kcmc_jax.tables.arrow import own_arrow
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.size_limits import MAX_ENCODED_COLUMNS

Sources = dict[Hashable, Any]
# Under the name of a matrix, or of the top level of a MultiIndex: the names of its columns.
Blocks = dict[Hashable, list[Hashable]]


@dataclass(frozen=True, eq=False)
class _SparseColumn:
    """One column of a sparse matrix, which is made dense only when it is read."""

    matrix: Any
    position: int

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.matrix[:, [self.position]].toarray().ravel()


def sources_of(data: Any) -> tuple[Sources, Blocks]:
    """The columns of a table by name, and the names that stand for several of them."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _with_matrices(dict(data))
    if (sources := _frame_columns(data)) is None:
        lists = " Only analyze and Study.analyze pool a list of imputations."
        raise TypeError(
            "data must be a pandas, Polars or PyArrow table, or a mapping from names to arrays, "
            f"not a {type(data).__name__}.{lists if isinstance(data, list | tuple) else ''}"
        )
    blocks = defaultdict(list)
    for name in sources:
        if isinstance(name, tuple) and name and name[0] not in sources:
            blocks[name[0]].append(name)
    return sources, dict(blocks)


def split_columns(source: Any) -> Sources | None:
    """The columns of a dataframe by name, or those of a matrix by position; else None."""
    if (columns := _frame_columns(source)) is not None:
        return columns
    if issparse(source) and source.ndim == 2:
        matrix = csc_array(source, copy=True)
        return {j: _SparseColumn(matrix, j) for j in range(matrix.shape[1])}
    if isinstance(source, list | tuple):
        if source and all(isinstance(item, str) for item in source):
            return {name: name for name in source}
        source = np.array(source, dtype=object)
    if len(getattr(source, "shape", ())) == 2:
        matrix = source if np.ma.isMaskedArray(source) else np.asarray(source)
        return dict(enumerate(matrix.T))
    return None


def describe_source(source: Any) -> str | None:
    """A column's name, a number or an estimator as it was written; an array in a word."""
    if source is None:
        return None
    if not callable(getattr(source, "fit", None)) and count_rows(source) is not None:
        return "<array>"
    return " ".join(repr(plain_label(source) if np.isscalar(source) else source).split())


def has_index(source: Any) -> bool:
    return is_pandas_like_series(source) or is_pandas_like_dataframe(source)


def count_rows(source: Any) -> int | None:
    """The length of an array, or None for a single value."""
    if hasattr(source, "shape"):
        return source.shape[0] if len(source.shape) else None
    sized = hasattr(source, "__len__") and not isinstance(source, str | bytes)
    return len(source) if sized else None


def own_source(source: Any) -> Any:
    """A copy that shares no memory with the user's table, and carries nothing else of it."""
    if has_index(source):
        source = own_pandas(source.reset_index(drop=True))
        source.attrs = {}
        return source
    if isinstance(series := nw.from_native(source, series_only=True, pass_through=True), nw.Series):
        return series[np.arange(len(series))].to_native()
    return list(source) if isinstance(source, list | tuple) else np.array(source, subok=True)


def own_pandas(source: Any) -> Any:
    """A deep copy of a series or a dataframe. pandas' own would share the buffers of Arrow."""
    copy = source.copy(deep=True)
    if is_pandas_like_series(source):
        return own_arrow(source) if hasattr(source.dtype, "pyarrow_dtype") else copy
    for position, dtype in enumerate(source.dtypes):
        if hasattr(dtype, "pyarrow_dtype"):
            copy.isetitem(position, own_arrow(source.iloc[:, position]).array)
    return copy


def _frame_columns(source: Any) -> Sources | None:
    if is_pandas_like_dataframe(source):
        if repeated := [name for name, count in Counter(source.columns).items() if count > 1]:
            raise ValueError(f"Several columns are named {repeated[0]!r}. Give each its own name.")
        return dict(source.items())
    frame = nw.from_native(source, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    return {name: frame.get_column(name).to_native() for name in frame.columns}


def _with_matrices(sources: Sources) -> tuple[Sources, Blocks]:
    """Add the columns of each matrix as "X[0]", "X[1]", …, and those of a dataframe by name."""
    blocks: Blocks = {}
    for name, source in list(sources.items()):
        width = matrix_width(source)
        if not (1 < width <= MAX_ENCODED_COLUMNS or (width == 1 and _stays_a_matrix(source))):
            continue
        try:
            columns = split_columns(source) or {}
        except ValueError:  # ragged rows or repeated names, which are refused only if they are used
            continue
        if not all(isinstance(key, str) and key not in sources for key in columns):
            columns = {f"{name}[{key}]": column for key, column in columns.items()}
        if columns and sources.keys().isdisjoint(columns):
            sources |= columns
            blocks[name] = list(columns)
    return sources, blocks


def matrix_width(source: Any) -> int:
    """The number of columns of a matrix, a dataframe or a list of rows; 0 for anything else."""
    if isinstance(source, list | tuple):
        has_rows = bool(source) and isinstance(source[0], list | tuple | np.ndarray)
        return (count_rows(source[0]) or 0) if has_rows else 0
    shape: tuple[int, ...] = getattr(source, "shape", ())
    return shape[1] if len(shape) == 2 else 0


def _stays_a_matrix(source: Any) -> bool:
    """Whether a matrix of one column cannot be read as a plain column."""
    return issparse(source) or isinstance(source, list | tuple | np.matrix)
