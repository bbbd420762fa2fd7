"""Threads that wait for the next task, and the return of freed memory."""

import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

from kcmc_jax.support import workers

AFTER_THE_MAIN_THREAD = """
import threading
from kcmc_jax.support import workers

def late():
    threading.main_thread().join()
    workers.start(lambda: print("done")).wait()

workers.start(lambda: None).wait()
threading.Thread(target=late).start()
"""


def resident_kilobytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@pytest.mark.slow
def test_tasks_run_after_the_main_thread_ends_and_idle_threads_let_python_exit():
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert ended.stdout == "done\n"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can be asked")
def test_memory_freed_between_live_blocks_goes_back_to_the_system():
    blocks = [b"x" * (50_000 + k) for k in range(2000)]
    del blocks[::2]  # 50 MB
    before = resident_kilobytes()
    workers.release_free_memory()
    assert before - resident_kilobytes() > 30_000
