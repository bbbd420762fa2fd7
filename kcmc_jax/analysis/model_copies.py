"""A study's own copies of users' models, one for each state that a model is seen in."""

import io
import pickle
from types import FunctionType
from typing import Any

from kcmc_jax.support.memo import Memo
from kcmc_jax.tables.snapshot import snapshot


class ModelCopies:
    """Equal models get the same copy, by which their fits are then found."""

    def __init__(self) -> None:
        self._copies = Memo[Any]()

    def of(self, model: Any) -> Any:
        buffer = io.BytesIO()
        pickler = _StatePickler(buffer)
        try:
            pickler.dump(model)
        except (pickle.PicklingError, TypeError):
            return snapshot(model)  # its state cannot be read, so it equals no other
        return self._copies.get((buffer.getvalue(), pickler.code), lambda: snapshot(model))


class _StatePickler(pickle.Pickler):
    """It sets functions and classes aside, to be compared by identity.

    A pickle knows them by name alone, and in a notebook a name is often defined again.
    """

    def __init__(self, buffer: io.BytesIO) -> None:
        super().__init__(buffer)
        self.code: list[Any] = []

    def persistent_id(self, part: Any) -> int | None:
        if not isinstance(part, type | FunctionType):
            return None
        self.code.append(part)
        return len(self.code)
