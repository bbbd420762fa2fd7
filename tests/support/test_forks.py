"""JAX hangs in a process that is forked after it has started, so the calls that need it refuse."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the system forbids or breaks a fork")
def test_a_forked_child_works_or_is_refused_but_never_hangs(tmp_path):
    command = [sys.executable, "-m", "tests.support.forking", tmp_path]
    root = Path(__file__).parents[2]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=root)
    assert ended.returncode == 0, ended.stderr
    found = json.loads(ended.stdout)
    assert found["before"] == "works"
    assert found["computing"] == dict.fromkeys(found["computing"], "refused")
    assert found["harmless"] == dict.fromkeys(found["harmless"], "works")
    assert set(found["either"].values()) <= {"works", "refused"}, found["either"]
    assert 'get_context("spawn")' in found["pool"]
    assert math.isfinite(found["parent"])
