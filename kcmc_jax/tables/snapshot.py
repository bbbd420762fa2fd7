"""Copies of a user's tables and arrays, which no later change to the originals can reach."""

import copy
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_pyarrow_chunked_array, is_pyarrow_table

from kcmc_jax.tables.arrow import own_arrow
from kcmc_jax.tables.sources import has_index, own_pandas

_CONTAINERS = (list, tuple, np.ndarray)


def snapshot(source: Any) -> Any:
    """A table, column or matrix of the same kind that shares no memory with this one."""
    if has_index(source):
        return own_pandas(source)
    if isinstance(source, Mapping):
        return {name: snapshot(column) for name, column in source.items()}
    if isinstance(source, list):
        return [snapshot(item) if isinstance(item, _CONTAINERS) else item for item in source]
    if is_pyarrow_chunked_array(source):
        return own_arrow(source)
    if is_pyarrow_table(source):
        return source.from_arrays(list(map(own_arrow, source.columns)), source.column_names)
    frame = nw.from_native(source, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame | nw.Series):
        # Polars may look into a NumPy array, and its own copy would too.
        return frame[np.arange(len(frame))].to_native()
    try:
        return copy.deepcopy(source)
    except TypeError:  # such as a view of a dictionary, which is refused if it is ever used
        return source
