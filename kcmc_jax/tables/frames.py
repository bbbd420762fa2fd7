"""Some of a table's columns, as they are, put together for another library to read."""

from collections.abc import Hashable, Mapping
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_polars_series

from kcmc_jax.tables.arrow import arrow_order
from kcmc_jax.tables.markers import without_markers
from kcmc_jax.tables.sources import has_index


def take_rows(source: Any, rows: np.ndarray) -> Any:
    """A copy of some rows of a column, an array or a dataframe, in its own library's form."""
    source = without_markers(source)
    if has_index(source):
        return source.iloc[rows].reset_index(drop=True)
    if isinstance(source, list):
        return [source[row] for row in rows]
    if isinstance(source, np.ndarray):
        return source[rows]
    return nw.from_native(source, allow_series=True)[rows].to_native()


def as_frame(columns: Mapping[Hashable, Any], pandas: bool) -> Any:
    """A Polars dataframe if the columns are Polars' and `pandas` is not needed, else pandas'."""
    is_polars = any(map(is_polars_series, columns.values()))
    if find_spec("pandas") and (pandas or not is_polars):
        import pandas as pd

        return pd.DataFrame({name: _as_pandas(source) for name, source in columns.items()})
    if not find_spec("polars"):
        raise ImportError("To give a model its columns by name, install pandas or Polars.")
    import polars as pl

    return pl.DataFrame({str(name): _flat(source) for name, source in columns.items()})


def as_array(columns: Mapping[Hashable, Any]) -> np.ndarray:
    """A matrix of numbers if all columns are numbers, and otherwise one of objects."""
    arrays = [_as_numpy(_flat(source)) for source in columns.values()]
    numeric = all(array.dtype.kind in "biuf" for array in arrays)
    return np.column_stack(arrays if numeric else [array.astype(object) for array in arrays])


def _as_numpy(source: Any) -> np.ndarray:
    # NumPy would turn a list's NaN into text, and give all text the length of the longest.
    has_text = isinstance(source, list) and any(isinstance(item, str) for item in source)
    return np.asarray(source, object if has_text else None)


def _as_pandas(source: Any) -> Any:
    import pandas as pd

    if has_index(source):
        return source.squeeze(axis=1) if source.ndim == 2 else source
    series = nw.from_native(source, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return pd.Series(_flat(source)).infer_objects()
    if order := arrow_order(source):
        labels = [label for label in order if label is not None]
        return pd.Series(series.to_list(), dtype=pd.CategoricalDtype(labels, ordered=True))
    is_category = series.dtype in (nw.Categorical, nw.Enum)
    return pd.Series(series.to_list(), dtype="category" if is_category else None)


def _flat(source: Any) -> Any:
    """An array of shape (n, 1) as one of shape (n,), with None for its masked entries."""
    if np.ma.is_masked(source):
        return source.ravel().tolist()
    return np.asarray(source).ravel() if isinstance(source, np.ndarray) else source
