"""Arguments of the feature maps, read as arrays of numbers and checked."""

from typing import Any

import numpy as np

from kcmc_jax.support.checks import (
    Requirement,
    as_numbers,
    check_row_labels,
    enforce,
    is_concrete,
    not_finite,
)


def require(name: str, values: Any, broken: Any, requirement: str) -> None:
    """Raise if any concrete value is marked as broken. Traced ones go on to the solver's checks."""
    enforce([Requirement(None, name, values, broken, requirement)])


def numbers(name: str, x: Any, ndim: int, rows: int | None = None) -> Any:
    """Return `x` with finite floating entries: a JAX array as such, all else in NumPy's float64."""
    x = as_numbers(name, x)
    x = x.astype(np.float64, copy=False) if isinstance(x, np.ndarray) else x * 1.0
    if x.ndim != ndim or rows not in (None, len(x)):
        n = "n" if rows is None else rows
        shape = f"({n},)" if ndim == 1 else f"({n}, columns)"
        hint = " For one column, pass it as x[:, None]." if (x.ndim, ndim) == (1, 2) else ""
        raise ValueError(f"`{name}` must have shape {shape}, but has shape {x.shape}.{hint}")
    require(name, x, not_finite(x), "be finite")
    return x


def training_rows(x: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of positive weight, and those weights, in float64."""
    if not is_concrete(x, sample_weight):
        raise ValueError("`fit` needs concrete values: fit outside jit and call transform inside.")
    if not getattr(x, "is_fully_addressable", True):
        raise ValueError(
            "`fit` needs rows on this machine. Fit on one process, and send the result to the "
            "others with `jax.experimental.multihost_utils.broadcast_one_to_all`."
        )
    check_row_labels({"x": x, "sample_weight": sample_weight})
    x = numbers("x", np.asarray(as_numbers("x", x)), 2)
    weight = np.ones(len(x))
    if sample_weight is not None:
        weight = numbers("sample_weight", np.asarray(sample_weight), 1, len(x))
        require("sample_weight", weight, weight < 0, "be at least 0")
    if not weight.any():
        raise ValueError("`x` has no rows of positive weight to fit on.")
    return (x, weight) if weight.all() else (x[weight > 0], weight[weight > 0])
