"""Arguments of the feature maps, read as arrays of numbers and checked."""

from typing import Any

import jax
import numpy as np


def is_traced(x: Any) -> bool:
    """Tell whether `x` has no value yet, as under `jit`, `vmap` or `grad`."""
    return isinstance(x, jax.core.Tracer)


def refuse_rows(name: str, bad: Any, requirement: str) -> None:
    """Raise if any row is flagged. Traced flags pass, and their NaN reaches the solver."""
    if not is_traced(bad) and bad.any():
        raise ValueError(
            f"{name} must be {requirement}, but {int(bad.sum())} of {len(bad)} rows are not; "
            f"the first is row {int(bad.argmax())}."
        )


def numbers(name: str, x: Any, ndim: int, rows: int | None = None) -> Any:
    """Return `x` with finite floating entries: a JAX array as such, all else in NumPy's float64."""
    if isinstance(x, jax.Array):
        x = x * 1.0
    else:
        try:
            x = np.asarray(x)
            x = x if np.iscomplexobj(x) else x.astype(np.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers only: {error}") from error
    if np.iscomplexobj(x):
        raise ValueError(f"{name} must hold real numbers, but has dtype {x.dtype}.")
    if x.ndim != ndim or rows not in (None, len(x)):
        n = "n" if rows is None else rows
        shape = f"({n},)" if ndim == 1 else f"({n}, columns)"
        hint = " For one column, pass it as x[:, None]." if (x.ndim, ndim) == (1, 2) else ""
        raise ValueError(f"{name} must have shape {shape}, but has shape {x.shape}.{hint}")
    finite = abs(x) < np.inf
    refuse_rows(name, ~(finite.all(axis=1) if ndim == 2 else finite), "finite")
    return x


def training_rows(x: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of positive weight, and those weights, in float64."""
    if is_traced(x) or is_traced(sample_weight):
        raise ValueError("fit needs concrete values: fit outside jit and call transform inside.")
    x = np.asarray(numbers("x", x, 2), np.float64)
    weight = np.ones(len(x))
    if sample_weight is not None:
        weight = np.asarray(numbers("sample_weight", sample_weight, 1, len(x)), np.float64)
        refuse_rows("sample_weight", weight < 0, "at least 0")
    if not weight.any():
        raise ValueError("x has no rows of positive weight to fit on.")
    return (x, weight) if weight.all() else (x[weight > 0], weight[weight > 0])
