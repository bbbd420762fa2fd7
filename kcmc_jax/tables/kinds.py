"""The types of the tables and columns that users pass."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A dataframe of pandas, Polars or PyArrow."""

    @property
    def columns(self) -> Any: ...


# A NumPy array is a table if it is a structured one.
TableLike = Frame | Mapping[Any, Any] | np.ndarray
# One value a row: a column's name, or an array of shape (n,).
ColumnLike = Hashable | ArrayLike
Names = Iterable[Hashable]
