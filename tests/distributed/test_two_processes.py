"""Two processes with rows of their own give the answer of one."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kcmc_jax as kcmc
from tests.distributed import worker

ROOT = Path(__file__).parents[2]
on_loopback = pytest.mark.skipif(
    os.name != "posix" or not socket.gethostbyname(socket.gethostname()).startswith("127."),
    reason="Gloo listens on the address of the host's name, which here is not loopback.",
)
pytestmark = [pytest.mark.slow, on_loopback]


@contextlib.contextmanager
def two_processes(*command):
    """Start the command twice, followed by the rank, the count and the address."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = {"ENABLE_X64": "1", "PLATFORMS": "cpu", "COORDINATOR_BIND_ADDRESS": address}
    processes = [
        subprocess.Popen(
            [sys.executable, *command, str(rank), "2", address],
            cwd=ROOT,
            env=os.environ | {f"JAX_{name}": value for name, value in settings.items()},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def last_lines(*command):
    with two_processes(*command) as processes:
        outputs = [process.communicate(timeout=600) for process in processes]
    assert not any(process.returncode for process in processes), outputs[0][1] + outputs[1][1]
    return [output.splitlines()[-1] for output, _ in outputs]


@pytest.fixture(scope="module")
def reports():
    return [json.loads(line) for line in last_lines("-m", worker.__name__, "solve")]


def test_the_manuals_script_runs():
    page = (ROOT / "docs" / "speed.md").read_text("utf-8")
    first, second = last_lines("-c", page.split("```py\n")[1].split("```")[0])
    assert first == second
    value, error = map(float, first.split())
    assert value == pytest.approx(kcmc.datasets.BinaryDesign().sharp_bounds(2)[0], abs=4 * error)


def test_the_answer_is_that_of_one_process(reports):
    data = worker.table()
    assert len(set(data["treatment"][worker.ROWS[1]])) == 1
    features = kcmc.KernelPCA(3).fit(data["x"][worker.ROWS[0]])
    p, pi = data["logging_prob"], data["target_prob"]
    basis = worker.basis_of(features, data["x"], data["treatment"], p, pi)
    problem, expected = kcmc.Problem(data["outcome"], p, pi, basis), []
    for model in worker.MODELS:
        solution = kcmc.lower_bound(problem, model)
        expected.append(worker.summary(solution, kcmc.infer(problem, model, solution)))
    upper = float(kcmc.upper_bound(problem, worker.MODELS[0]).value)
    for report in reports:
        np.testing.assert_allclose(report["results"], expected, rtol=0, atol=1e-9)
        assert report["upper"] == pytest.approx(upper, abs=1e-9)
        assert report["same_layout"] < 1e-9


def test_only_small_sums_cross_the_network(reports):
    columns = 9
    for report in reports:
        assert report["sent_by_features"] == []
        assert columns**2 <= max(report["sent"]) <= (columns + 1) ** 2


def test_bad_input_on_one_process_raises_on_both(reports):
    first, second = (report["errors"] for report in reports)
    assert "Process 1 has bad input" in first[0]
    assert "`outcome` must be finite" in second[0]
    for errors in (first, second):
        assert "[2, 1]" in errors[1]
        assert "`sample_weight` must be finite in float64 and at least 0" in errors[2]
        assert "broadcast_one_to_all" in errors[3]


@pytest.mark.parametrize("how", ["SIGKILL", "SIGSTOP"])
def test_a_process_fails_when_its_peer_is_lost(how):
    with two_processes("-m", worker.__name__, how) as (survivor, _):
        while (line := survivor.stdout.readline()) != "16.0\n":
            assert line, survivor.stderr.read()
        output, _ = survivor.communicate(timeout=worker.HEARTBEAT_SECONDS + 30)
    assert survivor.returncode != 0
    assert output == ""
