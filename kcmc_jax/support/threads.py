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
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads would mostly wait for Python's own lock, and each holds its arrays.
_MOST_THREADS = 4
# On fewer rows than this, the steps within one fit are too short to share out.
FEWEST_SHARED_ROWS = 5_000

# scikit-learn swaps the process's warning filters and thread limits in and out as it works. Two
# threads that do so together restore each other's, and leave them changed for good.
SCIKIT_LEARN = threading.RLock()


@dataclass(frozen=True)
class _Team:
    """The threads that one call may still start, and the libraries that each must limit."""

    spare: threading.Semaphore
    openmp: Any

    @contextmanager
    def thread_settings(self) -> Iterator[None]:
        """Both of these settings belong to the thread that makes them."""
        with jax.enable_x64(True), self.openmp.limit(limits=1):
            yield


class _BlasLimit:
    """BLAS has one limit for the process, so the first call sets it and the last restores it."""

    def __init__(self) -> None:
        self.calls, self.threads, self.lock = 0, 1, threading.Lock()
        self.limit: Any = None

    @contextmanager
    def held(self, blas: Any) -> Iterator[int]:
        """Yield how many threads BLAS had, which is how many the user allows."""
        with self.lock:
            if self.calls == 0:
                allowed = [each["num_threads"] for each in blas.info()]
                self.threads, self.limit = min([_cores(), *allowed]), blas.limit(limits=1)
            self.calls += 1
        try:
            yield self.threads
        finally:
            with self.lock:
                self.calls -= 1
                if self.calls == 0:
                    self.limit.restore_original_limits()


_BLAS = _BlasLimit()
_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def fitting_context() -> Iterator[None]:
    """Compute in float64, on threads of our own, and restore every setting afterwards."""
    if _TEAM.get() is not None:
        yield
        return
    import sklearn.ensemble  # noqa: F401 (only a library that is loaded can be limited)

    libraries = _libraries(len(sys.modules))
    with _BLAS.held(libraries.select(user_api="blas")) as threads:
        spare = threading.Semaphore(min(threads, _MOST_THREADS) - 1)
        token = _TEAM.set(team := _Team(spare, libraries.select(user_api="openmp")))
        try:
            with team.thread_settings():
                yield
        finally:
            _TEAM.reset(token)


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], share: bool = True
) -> list[Result]:
    """Return the function's value at each item. If it may `share`, idle cores take some of them.

    It may be nested. Where several items fail, the error is that of the first.
    """
    team, pieces = _TEAM.get(), list(items)
    if team is None or not share or len(pieces) < 2:
        return list(map(function, pieces))
    waiting, helpers = deque(range(len(pieces))), list[threading.Thread]()
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}

    def work(recruit: bool) -> None:
        while not errors:
            try:
                position = waiting.popleft()
            except IndexError:
                return
            try:
                while recruit and len(helpers) < len(waiting) and team.spare.acquire(False):
                    helpers.append(threading.Thread(target=copy_context().run, args=[assist]))
                    helpers[-1].start()
                results[position] = function(pieces[position])
            except BaseException as error:
                errors[position] = error

    def assist() -> None:
        try:
            with team.thread_settings():
                work(recruit=False)
        finally:
            team.spare.release()

    work(recruit=True)
    if helpers:
        team.spare.release()  # while this thread waits, its core may serve a nested call
        try:
            for helper in helpers:
                helper.join()
        finally:
            team.spare.acquire()
    if errors:
        raise errors[min(errors)]
    return [results[position] for position in range(len(pieces))]


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The loaded libraries that have threads. The search is slow, so it waits for a new module."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
