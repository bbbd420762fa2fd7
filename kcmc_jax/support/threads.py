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
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, lru_cache
from numbers import Integral
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from kcmc_jax.support.forks import refuse_fork
from kcmc_jax.support.jax_settings import current_settings, following

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads would mostly wait for Python's own lock, and each holds its arrays.
_MOST_DEFAULT_THREADS = 4
# On fewer rows than this, the steps within one fit are too short to share out.
FEWEST_SHARED_ROWS = 5_000
# On more, a step that holds arrays of all the rows runs alone, to spare memory.
MOST_SHARED_ROWS = 4_000_000
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "VECLIB_MAXIMUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)

# scikit-learn swaps the process's warning filters and thread limits in and out as it works. Two
# threads that do so together restore each other's, and leave them changed for good.
SCIKIT_LEARN = threading.RLock()


@dataclass(frozen=True)
class _Team:
    """The threads of one call, and the libraries that each of them must limit."""

    pool: ThreadPoolExecutor
    idle_cores: threading.Semaphore
    libraries: Any
    own_limits: list[dict[str, Any]]  # the libraries' numbers of threads before the call

    @contextmanager
    def thread_settings(self) -> Iterator[None]:
        """JAX's setting, and that of some libraries, belongs to the thread that makes it."""
        with jax.enable_x64(True), self.libraries.limit(limits=1):
            yield


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)
# BLAS may have one limit for the whole process, so only one call at a time sets and restores it.
_OWNER = threading.Lock()


def check_n_jobs(n_jobs: object) -> None:
    is_whole = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not is_whole or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of threads, -1 for one a core, or None, not {n_jobs!r}."
        )


@contextmanager
def fitting_context(n_jobs: int | None = None) -> Iterator[None]:
    """Compute in float64, on threads of our own, and restore every setting afterwards.

    Unless `n_jobs` says otherwise, it uses no more threads than BLAS was allowed, and only the
    caller's while another call is under way. Within another such context it does nothing.
    """
    refuse_fork()
    if _TEAM.get() is not None:
        yield
        return
    libraries = _libraries(len(sys.modules))
    with ExitStack() as undo:
        if _OWNER.acquire(blocking=False):
            undo.callback(_OWNER.release)
            threads = _default_threads(libraries)
        else:
            libraries = libraries.select(user_api="openmp")
            threads = 1
        if n_jobs is not None:
            threads = int(n_jobs) if n_jobs > 0 else max(_cores() + 1 + int(n_jobs), 1)
        # In turn with scikit-learn, which would otherwise restore a limit that was since lifted.
        settings = ExitStack()
        with SCIKIT_LEARN:
            idle_cores = threading.Semaphore(threads - 1)
            team = _Team(_pool(threads), idle_cores, libraries, libraries.info())
            settings.enter_context(team.thread_settings())
        undo.callback(_TEAM.reset, _TEAM.set(team))
        try:
            yield
        finally:
            with SCIKIT_LEARN:
                settings.close()


@contextmanager
def own_threads() -> Iterator[None]:
    """Give the libraries back their threads, for a user's model, beside which nothing runs."""
    team = _TEAM.get()
    with ExitStack() as undo:
        if team is not None:
            undo.enter_context(team.libraries.limit(limits=team.own_limits))
        yield


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], share: bool = True
) -> list[Result]:
    """Return the function's value at each item. If it may `share`, idle cores take some of them.

    It may be nested. Where several items fail, the error is that of the first.
    """
    team = _TEAM.get()
    pieces = list(items)
    if team is None or not share or len(pieces) < 2:
        return list(map(function, pieces))
    return _SharedWork(team, function, pieces).results()


class _SharedWork(Generic[Item, Result]):
    """Pieces that the caller works through, with a helper from the pool for each idle core.

    The caller never waits for a piece that has not started, so nested work cannot deadlock.
    """

    def __init__(self, team: _Team, function: Callable[[Item], Result], pieces: list[Item]) -> None:
        self.team = team
        self.function = function
        self.jax_settings = current_settings()
        self.waiting = deque(enumerate(pieces))
        self.helpers: list[Future[None]] = []
        self.values: dict[int, Result] = {}
        self.errors: dict[int, BaseException] = {}

    def results(self) -> list[Result]:
        try:
            while self._do_next():
                pass
        finally:
            self.waiting.clear()
            self._wait_for_helpers()
        # The pool may hold on to this object for a while, but must not keep the arrays alive.
        values, self.values = self.values, {}
        del self.function
        if self.errors:
            raise self.errors[min(self.errors)]
        return [values[position] for position in sorted(values)]

    def _do_next(self, recruit: bool = True) -> bool:
        """Do one piece, and say whether there was one to do."""
        if self.errors:
            return False
        try:
            position, piece = self.waiting.popleft()
        except IndexError:
            return False
        try:
            if recruit:
                self._recruit()
            self.values[position] = self.function(piece)
        except BaseException as error:
            self.errors[position] = error
        return True

    def _recruit(self) -> None:
        cores = self.team.idle_cores
        wanted = len(self.waiting)
        while len(self.helpers) < wanted and cores.acquire(blocking=False):
            try:
                self.helpers.append(self.team.pool.submit(copy_context().run, self._help))
            except RuntimeError:  # no pool takes work once the main thread has ended
                cores.release()
                return

    def _help(self) -> None:
        try:
            with self.team.thread_settings(), following(self.jax_settings):
                while self._do_next(recruit=False):
                    pass
        finally:
            self.team.idle_cores.release()

    def _wait_for_helpers(self) -> None:
        cores = self.team.idle_cores
        running = []
        for helper in self.helpers:
            if helper.cancel():
                cores.release()
            else:
                running.append(helper)
        if not running:
            return
        cores.release()  # while this thread waits, its core may serve a nested call
        try:
            wait(running)
        finally:
            cores.acquire()


def chunks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Split rows into runs of at most this size, and at least 1."""
    size = max(size, 1)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Threads that later calls use again.

    glibc gives each new thread one of many heaps, and keeps what is freed there. With new threads
    for every call, each of those heaps would grow to the size of the largest.
    """
    return ThreadPoolExecutor(threads, thread_name_prefix="kcmc-jax")


if hasattr(os, "register_at_fork"):  # a child process has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _default_threads(libraries: Any) -> int:
    allowed = [each["num_threads"] or 1 for each in libraries.select(user_api="blas").info()]
    limits = [max(allowed)] if allowed else _limits_without_blas(libraries)
    return min(*limits, _cores(), _MOST_DEFAULT_THREADS)


def _limits_without_blas(libraries: Any) -> list[int]:
    """What the user asked of a BLAS that cannot be asked itself, such as Apple's Accelerate."""
    # OpenMP's variable may list a number for each level of nesting, the outermost first.
    given = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    limits = [int(text) for text in given if text.isdecimal() and int(text) > 0]
    return limits + [x["num_threads"] or 1 for x in libraries.select(user_api="openmp").info()]


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The loaded libraries that have threads. The search is slow, so it waits for a new module."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
