"""Results that are computed once, under keys that may hold arrays."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """A few results, each found by comparing keys in full, so that no two can be confused."""

    def __init__(self) -> None:
        self._entries: list[tuple[Any, Value]] = []

    def get(self, key: Any, compute: Callable[[], Value]) -> Value:
        """The result under this key. It is computed and kept if there is none yet."""
        for known, value in self._entries:
            if _is_same(known, key):
                return value
        value = compute()
        self._entries.append((key, value))
        return value


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return bool(first == second)
