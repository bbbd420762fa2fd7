"""Arrow's columns, bare or inside pandas, in the layouts that Arrow can select rows from.

PyArrow is imported only once a column has been seen to be its own.
"""

import copy
from typing import Any

import numpy as np
from narwhals.stable.v2.dependencies import get_pyarrow, is_pandas_like_series


def arrow_values(source: Any) -> Any:
    """The chunked array that holds a column's values, or None if they are not Arrow's."""
    if (pa := get_pyarrow()) is None:
        return None
    if is_pandas_like_series(source) and hasattr(source.dtype, "pyarrow_dtype"):
        return source.array.__arrow_array__()
    if isinstance(source, pa.Array):
        return pa.chunked_array([source])
    return source if isinstance(source, pa.ChunkedArray) else None


def plain_arrow(source: Any) -> Any:
    """The same column without views or runs. Any other column is returned as it is."""
    values = arrow_values(source)
    if values is None or not values.num_chunks or not _needs_rewriting(values.type):
        return source
    ordered = bool(arrow_order(values))
    return _like(source, get_pyarrow().chunked_array([_plain(x, ordered) for x in values.chunks]))


def arrow_order(source: Any) -> list[Any]:
    """The labels of an ordered dictionary in their order; none if its chunks disagree on it."""
    values = arrow_values(source)
    if values is None or not _is_ordered(values.type):
        return []
    position: dict[Any, int] = {}
    for chunk in values.chunks:
        places = [position.setdefault(x, len(position)) for x in chunk.dictionary.to_pylist()]
        if places != sorted(places):
            return []
    return list(position)


def own_arrow(source: Any) -> Any:
    """A copy of an Arrow column that shares no memory with it."""
    values = arrow_values(plain_arrow(source))
    try:
        values = values.take(np.arange(len(values)))
    except NotImplementedError:  # such as lists of views, which are refused only if they are used
        values = copy.deepcopy(values)
    return _like(source, values)


def _like(source: Any, values: Any) -> Any:
    """The values as a pandas series with the source's index, if the source is one."""
    if not is_pandas_like_series(source):
        return values
    return type(source)(type(source.array)(values), source.index, name=source.name)


def _is_ordered(kind: Any) -> bool:
    return get_pyarrow().types.is_dictionary(kind) and kind.ordered


def _needs_rewriting(kind: Any) -> bool:
    types = get_pyarrow().types
    if types.is_dictionary(kind):
        return kind.ordered or _needs_rewriting(kind.value_type)
    return types.is_run_end_encoded(kind) or str(kind) in ("string_view", "binary_view")


def _plain(chunk: Any, ordered: bool) -> Any:
    pa = get_pyarrow()
    if pa.types.is_dictionary(chunk.type):
        labels = _plain(chunk.dictionary, ordered)
        return pa.DictionaryArray.from_arrays(chunk.indices, labels, ordered=ordered)
    if pa.types.is_run_end_encoded(chunk.type):
        # Arrow's own decoder takes neither views nor dictionaries.
        rows = chunk.offset + np.arange(len(chunk))
        runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right")
        return _plain(chunk.values, ordered).take(runs)
    plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return chunk.cast(plain[str(chunk.type)]) if str(chunk.type) in plain else chunk
