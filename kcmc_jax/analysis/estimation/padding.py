"""A few shapes for every table, so that compiled code is shared and its memory stays bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from kcmc_jax.models import Model

FEWEST_ROWS = 1024
MOST_ROWS = 65_536
COLUMNS = 16
# On more rows than this, zero columns cost more than the compilation of a narrower shape.
_MOST_WIDELY_PADDED = 16_384
_CHUNK_ROWS = 16_384


def padded_rows(rows: int) -> int:
    """The next power of two. Beyond the largest, a solve outlasts its compilation."""
    return rows if rows > MOST_ROWS else max(1 << (rows - 1).bit_length(), FEWEST_ROWS)


def padded_columns(rows: int, columns: int) -> int:
    """The next multiple of a step, unless the rows are too many to be padded."""
    if rows > MOST_ROWS:
        return columns
    return columns + -columns % (COLUMNS if rows <= _MOST_WIDELY_PADDED else COLUMNS // 2)


def padded_index(rows: np.ndarray, size: int) -> np.ndarray:
    """The rows, with the last repeated up to this size."""
    return np.concatenate([rows, np.full(size - len(rows), rows[-1])])


def model_on(model: Model, rows: Any) -> Model:
    """The model on some rows. At a single level, its only arrays are the limits of a `Box`."""
    return jax.tree.map(lambda leaf: leaf[rows] if np.ndim(leaf) else leaf, model)


def by_rows(
    function: Callable[..., Any], model: Model, columns: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Evaluate a compiled function that treats each row apart, in chunks of one shape."""
    n = len(columns[0])
    found = list[np.ndarray]()
    size = min(padded_rows(n), _CHUNK_ROWS)
    for start in range(0, n, size):
        rows: Any = slice(start, start + size)
        if start + size > n:
            rows = padded_index(np.arange(start, n), size)
        parts = function(model_on(model, rows), *(column[rows] for column in columns))
        found = found or [np.empty(n) for _ in parts]
        for whole, part in zip(found, parts, strict=True):
            whole[start : start + size] = np.asarray(part)[: n - start]
    return found
