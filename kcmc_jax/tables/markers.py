"""The objects that stand for a missing value."""

from typing import Any

import numpy as np

from kcmc_jax.tables.sources import has_index

# These are known by name, since pandas need not be installed.
_PANDAS_MARKERS = ("NAType", "NaTType")
# Stata's `.` and `.a` to `.z`, and NumPy's `masked`. They have no hash, and no model reads them.
_FOREIGN_MARKERS = ("StataMissingValue", "MaskedConstant")


def is_missing(item: Any) -> bool:
    if isinstance(item, str):
        return not item.strip()
    return item is None or type(item).__name__ in _PANDAS_MARKERS or bool(item != item)


def without_markers(source: Any) -> Any:
    """A column of objects with NaN for each foreign marker; any other source as it is."""
    is_objects = getattr(source, "ndim", 0) == 1 and source.dtype == np.dtype(object)
    if not (is_objects or isinstance(source, list)):
        return source
    markers = {kind for kind in set(map(type, source)) if kind.__name__ in _FOREIGN_MARKERS}
    if not markers:
        return source
    items = [np.nan if type(item) in markers else item for item in source]
    return type(source)(items, source.index, name=source.name) if has_index(source) else items
