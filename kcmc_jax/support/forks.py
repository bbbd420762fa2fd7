"""An error in place of a hang, in a process that was forked after JAX had started its threads."""

import os
import sys
from dataclasses import dataclass


@dataclass
class _Process:
    had_started: bool = False  # JAX, at the time of this process's latest fork
    lacks_threads: bool = False


_PROCESS = _Process()


def can_compute() -> bool:
    """Whether JAX works in this process."""
    return not _PROCESS.lacks_threads


def refuse_fork() -> None:
    """Call this before JAX computes anything, for it would wait for threads that are not there."""
    if not can_compute():
        raise RuntimeError(
            "This process was forked from one in which JAX had already started, and JAX would hang "
            'here. Start the workers by "spawn", as in multiprocessing.get_context("spawn").Pool() '
            'or ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or fork '
            "before the first call."
        )


def _before_fork() -> None:
    # JAX has no public way to ask that does not also start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _PROCESS.had_started = bool(getattr(bridge, "_backends", None))


def _in_child() -> None:
    _PROCESS.lacks_threads = _PROCESS.had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
