"""Independent pieces of work on several cores, with results that do not depend on their number.

Inside `fitting_context` every library runs on one thread, and `parallel_map` spreads whole pieces
over the cores. A library's own threads gain little on such small arrays, and on a busy machine they
lose severalfold by waiting for each other.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np

from kcmc_jax.support import workers

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads would mostly wait for Python's own lock, and each holds its arrays.
_MOST_THREADS = 4
# On fewer rows than this, the steps within one fit are too short to share out.
FEWEST_SHARED_ROWS = 5_000
# On more, a step that holds arrays of all the rows runs alone, to spare memory.
MOST_SHARED_ROWS = 4_000_000

# scikit-learn swaps the process's warning filters and thread limits in and out as it works. Two
# threads that do so together restore each other's, and leave them changed for good.
SCIKIT_LEARN = threading.RLock()


@dataclass(frozen=True)
class _Team:
    """The threads that one call may still start, and the libraries that each must limit."""

    spare: threading.Semaphore
    libraries: Any

    @contextmanager
    def thread_settings(self) -> Iterator[None]:
        """JAX's setting, and that of some libraries, belongs to the thread that makes it."""
        with jax.enable_x64(True), self.libraries.limit(limits=1):
            yield


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)
# BLAS may have one limit for the whole process, so only one call at a time sets and restores it.
_OWNER = threading.Lock()


@contextmanager
def fitting_context(*, release_memory: bool = False) -> Iterator[None]:
    """Compute in float64, on threads of our own, and restore every setting afterwards.

    It starts no more threads than BLAS was allowed, and none while another call has them. A whole
    analysis ends with `release_memory`, which a short step would pay for in page faults.
    """
    if _TEAM.get() is not None:
        yield
        return
    import sklearn.ensemble  # noqa: F401 (only a library that is loaded can be limited)

    libraries, threads = _libraries(len(sys.modules)), 1
    with ExitStack() as undo:
        if release_memory:
            undo.callback(workers.release_free_memory)
        if _OWNER.acquire(blocking=False):
            undo.callback(_OWNER.release)
            allowed = [
                each["num_threads"] or 1 for each in libraries.select(user_api="blas").info()
            ]
            threads = min(max(allowed, default=_MOST_THREADS), _cores(), _MOST_THREADS)
        else:
            libraries = libraries.select(user_api="openmp")
        team = _Team(threading.Semaphore(threads - 1), libraries)
        undo.callback(_TEAM.reset, _TEAM.set(team))
        # In turn with scikit-learn, which would otherwise restore a limit that was since lifted.
        with SCIKIT_LEARN:
            settings = undo.enter_context(ExitStack())
            settings.enter_context(team.thread_settings())
        try:
            yield
        finally:
            with SCIKIT_LEARN:
                settings.close()


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], share: bool = True
) -> list[Result]:
    """Return the function's value at each item. If it may `share`, idle cores take some of them.

    It may be nested. Where several items fail, the error is that of the first.
    """
    team, pieces = _TEAM.get(), list(items)
    if team is None or not share or len(pieces) < 2:
        return list(map(function, pieces))
    waiting, helpers = deque(range(len(pieces))), list[threading.Event]()
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}

    # `assist` is passed in, since closures that held each other would keep large arrays alive.
    def work(recruit: Callable[[], None] | None) -> None:
        while not errors:
            try:
                position = waiting.popleft()
            except IndexError:
                return
            try:
                while recruit and len(helpers) < len(waiting) and team.spare.acquire(False):
                    helpers.append(workers.start(partial(copy_context().run, recruit)))
                results[position] = function(pieces[position])
            except BaseException as error:
                errors[position] = error

    def assist() -> None:
        try:
            with team.thread_settings():
                work(recruit=None)
        finally:
            team.spare.release()

    work(recruit=assist)
    if helpers:
        team.spare.release()  # while this thread waits, its core may serve a nested call
        try:
            for helper in helpers:
                helper.wait()
        finally:
            team.spare.acquire()
    if errors:
        raise errors[min(errors)]
    return [results[position] for position in range(len(pieces))]


def chunks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Split rows into runs of at most this size, and at least 1."""
    return [rows[start : start + max(size, 1)] for start in range(0, len(rows), max(size, 1))]


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The loaded libraries that have threads. The search is slow, so it waits for a new module."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
