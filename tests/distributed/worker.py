"""One of two processes on loopback: `python -m tests.distributed.worker JOB RANK COUNT ADDRESS`."""

import dataclasses
import json
import os
import re
import signal
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

import kcmc_jax as kcmc

# Unequal counts, both enough for screening.
ROWS = (slice(0, 5300), slice(5300, 9001))
MODELS = (kcmc.Tan(2), kcmc.Tan(3) & kcmc.KL(0.02))
HEARTBEAT_SECONDS = 10
COLLECTIVES = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def table():
    """Return logs that are sorted by arm, so that the second process lacks one."""
    design = kcmc.datasets.BinaryDesign()
    data = design.sample(ROWS[1].stop)
    data["x"] = np.column_stack([data[name] for name in design.covariates])
    order = np.argsort(data["treatment"], kind="stable")
    return {name: column[order] for name, column in data.items()}


def basis_of(features, x, action, p, pi):
    z = features.transform(x)
    return kcmc.build_basis(z, action, p, pi, constant=True, arms=(0, 1), signed=False)


def summary(solution, inference):
    assert solution.converged
    fields = solution.value, inference.standard_error, inference.optimism
    return [float(field) for field in fields]


def solve(rank):
    data, sent = {name: column[ROWS[rank]] for name, column in table().items()}, []

    def compiled(function, *arguments):
        """Run the function, and note the size of every array that crosses the network."""
        program = jax.jit(function).lower(*arguments).compile()
        for result in re.findall(rf"= (.*?) (?:{COLLECTIVES})(?:-start)?\(", program.as_text()):
            shapes = re.findall(r"\[[\d,]*\]", result)
            sent.extend(int(np.prod(json.loads(shape))) for shape in shapes)
        return program(*arguments)

    features = broadcast_one_to_all(kcmc.KernelPCA(3).fit(data["x"]))
    columns = [data[name] for name in ("x", "treatment", "logging_prob", "target_prob")]
    x, action, p, pi = map(kcmc.shard_rows, columns)
    basis = compiled(basis_of, features, x, action, p, pi)
    sent_by_features = list(sent)
    problem = kcmc.global_problem(data["outcome"], *columns[2:], basis_of(features, *columns))
    same_layout = float(abs(problem.basis - basis).max())
    problem = dataclasses.replace(problem, basis=basis)

    results = []
    for model in MODELS:
        solution = compiled(kcmc.lower_bound, problem, model)
        results.append(summary(solution, compiled(kcmc.infer, problem, model, solution)))
    upper = float(kcmc.upper_bound(problem, MODELS[0]).value)

    def error_of(call, *arguments):
        try:
            call(*arguments)
        except ValueError as error:
            return str(error)

    half, ones = np.full(3, 0.5), np.ones((3, 2))
    errors = [
        error_of(kcmc.global_problem, [0, 1, np.nan if rank else 2], half, half, ones),
        error_of(kcmc.global_problem, half, half, half, ones[:, rank:]),
        error_of(kcmc.global_problem, half, half, half, ones, [1, 1, -rank]),
        error_of(kcmc.Linear().fit, x),
    ]
    return {
        "results": results,
        "upper": upper,
        "same_layout": same_layout,
        "sent": sent,
        "sent_by_features": sent_by_features,
        "errors": errors,
    }


def lose_a_peer(rank, how):
    rows = kcmc.shard_rows(np.ones(8))
    print(float(rows.sum()), flush=True)
    if rank == 1:
        os.kill(os.getpid(), getattr(signal, how))
    half = np.full(8, 0.5)
    problem = kcmc.global_problem(half, half, half, np.ones((8, 1)))
    return float(kcmc.lower_bound(problem, MODELS[0]).value)


if __name__ == "__main__":
    job, rank, count, address = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
    jax.distributed.initialize(
        address,
        num_processes=count,
        process_id=rank,
        heartbeat_timeout_seconds=100 if job == "solve" else HEARTBEAT_SECONDS,
    )
    print(json.dumps(solve(rank) if job == "solve" else lose_a_peer(rank, job)))
