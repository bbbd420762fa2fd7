"""Rules on input values, stated once for concrete and for traced arrays."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Rule(NamedTuple):
    """A condition on one argument. `broken` marks each entry of `values` that fails it."""

    status: Any
    argument: str
    values: Any
    broken: Any
    requirement: str


def is_concrete(*trees: Any) -> bool:
    """Tell whether every leaf has a value, so that Python may branch on it."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_numbers(argument: str, value: Any) -> Any:
    """Return `value` as a real array: JAX's own if it holds one, else NumPy's."""
    if isinstance(value, list | tuple) and not is_concrete(value):
        value = jnp.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"`{argument}` has masked entries. Drop or fill those rows.")
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{argument}` must be an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"`{argument}` must hold real numbers, not values of type {array.dtype}.")
    return array


def own_copy(array: np.ndarray, dtype: Any) -> np.ndarray:
    """Return a copy that JAX can adopt as it is, which needs an address divisible by 64.

    Given the caller's array, JAX might adopt that, and its owner might later overwrite it.
    """
    size = array.size * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    copy = buffer[start : start + size].view(dtype).reshape(array.shape)
    copy[...] = array
    return copy


def on_host(array: Any) -> Any:
    """Return the array as NumPy's, unless it is traced or partly on other machines."""
    local = is_concrete(array) and getattr(array, "is_fully_addressable", True)
    return np.asarray(array) if local else array


def not_finite(values: Any) -> Any:
    """Mark NaN and infinities, through NumPy where that spares a compilation."""
    return ~(np if isinstance(values, np.ndarray) else jnp).isfinite(values)


def enforce(rules: Iterable[Rule]) -> None:
    """Raise `ValueError` for the first rule that concrete values break."""
    for rule in rules:
        if not is_concrete(rule.broken, rule.values) or not np.any(rule.broken):
            continue
        broken, values = on_host(rule.broken), on_host(rule.values)
        message = f"`{rule.argument}` must {rule.requirement}"
        if broken.ndim == 0:
            raise ValueError(f"{message}." + (f" Got {values:g}." if values.ndim == 0 else ""))
        first = np.unravel_index(int(broken.argmax()), broken.shape)
        place = f"row {first[0]}" + (f", column {first[1]}" if broken.ndim == 2 else "")
        count = int(broken.sum())
        raise ValueError(
            f"{message}. {count} of {broken.size} values {'fails' if count == 1 else 'fail'}; "
            f"the first is {values[first]:g}, at {place}."
        )


def first_broken(rules: Iterable[Rule], otherwise: Any) -> Any:
    """Return the status of the first broken rule, as a value that may be traced."""
    status = otherwise
    for rule in reversed(list(rules)):
        status = jax.tree.map(
            lambda bad, good, rule=rule: jnp.where(jnp.any(rule.broken), bad, good),
            rule.status,
            status,
        )
    return status
