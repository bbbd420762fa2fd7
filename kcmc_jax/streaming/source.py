"""A user's batches, checked and regrouped into chunks of one shape, pass after pass."""

import itertools
import mmap
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from kcmc_jax.models import Model
from kcmc_jax.problem import Problem
from kcmc_jax.support.checks import enforce

Batch = Problem | Mapping[str, Any]
Batches = Callable[[], Iterable[Batch]] | Iterable[Batch] | Mapping[str, Any]

# A chunk holds about this many entries of the basis, and arrays are read in slices of this size.
CHUNK_ENTRIES = 2**19
_END: Any = object()


class Rows(NamedTuple):
    """The arguments of a `Problem`, in NumPy's float64."""

    outcome: Float[np.ndarray, " n"]
    logging_prob: Float[np.ndarray, " n"]
    target_prob: Float[np.ndarray, " n"]
    basis: Float[np.ndarray, "n D"]
    sample_weight: Float[np.ndarray, " n"]

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Return the rows of all the parts."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Any) -> Self:
        """Return some of the rows."""
        return type(self)(*(field[index] for field in self))

    def padded(self, size: int) -> Self:
        """Fill up to a multiple of `size` with copies of the first row that have no weight."""
        filling = self.take(np.zeros(-len(self.outcome) % size, int))
        return self.join([self, filling._replace(sample_weight=0 * filling.sample_weight)])


class Source:
    """Reads the batches from the start as often as asked. Build it before entering float64."""

    def __init__(self, batches: Batches, model: Model, sign: int, bar: tqdm) -> None:
        self._restart = _restarter(batches)
        self._model, self._sign, self._bar = model, sign, bar
        self._callers_x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self._form: tuple[int, bool] | None = None
        self._fingerprint: np.ndarray | None = None
        self._passes = 0

    def chunks(self) -> Iterator[Rows]:
        """Yield all the rows of positive weight, in chunks of one shape."""
        waiting, count, whole = [], 0, False
        for rows in self._checked_pass():
            waiting.append(rows)
            count += len(rows.outcome)
            size = chunk_rows(rows.basis)
            if count >= size:
                rows, whole = Rows.join(waiting), True
                for start in range(0, count - size + 1, size):
                    yield rows.take(slice(start, start + size))
                waiting, count = [rows.take(slice(count - count % size, None))], count % size
        if count:
            yield Rows.join(waiting).padded(size if whole else count)

    def _checked_pass(self) -> Iterator[Rows]:
        self._passes += 1
        self._bar.set_description(f"Streaming, pass {self._passes}", refresh=False)
        self._bar.total, self._bar.n = None if self._fingerprint is None else self._bar.total, 0
        fingerprint: Any = 0
        for rows in self._batches():
            size = np.abs(rows.sample_weight * rows.outcome * rows.target_prob / rows.logging_prob)
            sums = [len(size), rows.sample_weight @ rows.logging_prob, size.sum()]
            fingerprint = fingerprint + np.append(sums, size @ np.abs(rows.basis))
            self._bar.update(len(size))
            yield rows
        fingerprint = np.atleast_1d(fingerprint)
        if self._fingerprint is None:
            if not fingerprint[0]:
                raise ValueError("`source` gave no row of positive weight.")
            self._fingerprint, self._bar.total = fingerprint, int(fingerprint[0])
        # Sums do not depend on the order of the rows, beyond rounding.
        first = self._fingerprint
        if fingerprint[0] != first[0] or not np.allclose(fingerprint, first, rtol=1e-6, atol=0):
            raise ValueError(
                f"`source` must give the same rows each time, in any order. The {first[0]:.0f} "
                f"rows of pass 1 are not the {fingerprint[0]:.0f} of pass {self._passes}. "
                "Start afresh in each call, and seed any random draws there."
            )

    def _batches(self) -> Iterator[Rows]:
        with jax.enable_x64(self._callers_x64):
            batches = iter(self._restart())
        for number in itertools.count():
            try:
                # The user's own code runs in the user's own precision.
                with jax.enable_x64(self._callers_x64):
                    batch = next(batches, _END)
                if batch is _END:
                    return
                if not _is_empty(batch):
                    yield self._evaluate(batch)
            except (TypeError, ValueError) as error:
                raise ValueError(f"Batch {number} (counting from 0) is refused: {error}") from error

    def _evaluate(self, batch: Batch) -> Rows:
        if not isinstance(batch, Problem | Mapping):
            raise TypeError(f"it must be a Problem or a dict of its arguments, not {batch!r:.60}.")
        problem = batch if isinstance(batch, Problem) else Problem(**batch)
        form = problem.basis.shape[1], problem.sample_weight is not None
        self._form = self._form or form
        if form[0] != self._form[0]:
            raise ValueError(f"`basis` has {form[0]} columns, but had {self._form[0]} at first.")
        if form[1] != self._form[1]:
            raise ValueError("`sample_weight` must be given in every batch or in none.")
        y, p, pi, basis, *weight = (np.asarray(x, np.float64) for x in jax.tree.leaves(problem))
        enforce(self._model._requirements(p))
        rows = Rows(self._sign * y, p, pi, basis, weight[0] if weight else np.ones_like(y))
        return rows if rows.sample_weight.all() else rows.take(rows.sample_weight > 0)


def chunk_rows(basis: Any) -> int:
    """Return how many rows of this basis make a chunk."""
    return max(CHUNK_ENTRIES // (np.shape(basis)[-1] + 4), 64)


def _restarter(batches: Batches) -> Callable[[], Iterable[Batch]]:
    if isinstance(batches, Mapping):
        return lambda: _slices({name: x for name, x in batches.items() if x is not None})
    if callable(batches):
        return batches
    if isinstance(batches, Iterable) and not isinstance(batches, Iterator):
        return lambda: batches
    raise TypeError(
        "`source` is read several times, so it must be a function that returns the batches, a list "
        f"of them or a dict of arrays. Got {batches!r:.60}. For a generator, pass its function."
    )


def _slices(arrays: Mapping[str, Any]) -> Iterator[Batch]:
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) != 1 or "basis" not in arrays:
        raise ValueError(f"`source` needs the arrays of a Problem, all of one length: {lengths}.")
    size = chunk_rows(arrays["basis"][:1])
    for start in range(0, lengths["basis"], size):
        yield {name: array[start : start + size] for name, array in arrays.items()}
        for array in arrays.values():
            _release(array)


def _release(array: Any) -> None:
    """Let go of the pages of a read-only memory map, which would count as memory in use."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED)


def _is_empty(batch: Batch) -> bool:
    """Tell whether a filter has left nothing of a batch. A `Problem` would refuse that."""
    if not isinstance(batch, Mapping) or "outcome" not in batch:
        return False
    weight = batch.get("sample_weight")
    rows = {len(array) for array in batch.values() if array is not None}
    return rows == {0} or (len(rows) == 1 and weight is not None and not np.any(weight))
