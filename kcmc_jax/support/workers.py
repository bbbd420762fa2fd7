"""Threads that are used again, and the return of freed memory, so that a long loop stays small.

glibc gives each new thread one of many heaps, and keeps what is freed there. With a new thread for
every task, each heap would grow to the size of the largest. `ThreadPoolExecutor` would serve, but
it takes its idle threads in turn, and refuses work once the main thread has ended.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from queue import SimpleQueue

_Inbox = SimpleQueue[tuple[Callable[[], None], threading.Event]]

_IDLE: list[_Inbox] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)


def start(task: Callable[[], None]) -> threading.Event:
    """Run a task on the thread that fell idle last, or a new one. The event is set at its end."""
    try:
        inbox = _IDLE.pop()
    except IndexError:
        inbox = _Inbox()
        threading.Thread(target=_serve, args=[inbox], name="kcmc-jax", daemon=True).start()
    inbox.put((task, done := threading.Event()))
    return done


def release_free_memory() -> None:
    """Give the system back the pages that glibc holds but nothing uses. Elsewhere do nothing."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _serve(inbox: _Inbox) -> None:
    while True:
        task, done = inbox.get()
        try:
            task()
            del task  # with the arrays that it holds
            _IDLE.append(inbox)
        finally:
            done.set()
