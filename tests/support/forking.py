"""A script that forks before and after its first call, and prints what became of each child."""

import json
import multiprocessing
import os
import signal
import sys
import warnings
from pathlib import Path

import numpy as np

import kcmc_jax as kcmc
from kcmc_jax import baselines
from tests.analysis.tables import N, doses, quick, run, two_arms
from tests.decision_rules.test_storage import NEW, VERSION_1

TABLE = two_arms()
X = np.column_stack([TABLE["x1"], TABLE["x2"]])
ARRAYS = TABLE["y"], TABLE["taken"], np.ones(N), X
MODEL = kcmc.Tan(2)


def fate(call, seconds):
    """How the call ends in a forked child, which an alarm ends if it hangs."""
    child = os.fork()
    if not child:
        signal.alarm(seconds)
        code = 1
        try:
            call()
            code = 0
        except RuntimeError as error:
            code = 2 if "spawn" in str(error) else 1
        finally:
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return {0: "works", 2: "refused", -signal.SIGALRM: "hangs"}.get(code, "fails")


def bound(_=None):
    return float(kcmc.lower_bound(kcmc.Problem(*ARRAYS), MODEL).value)


def calls(folder):
    """Those that compute with JAX, and those that do not."""
    report = run(TABLE, features=(), repeats=1)
    normalized = quick(TABLE)
    study = kcmc.Study(TABLE, "t", ["x1"])
    problem = kcmc.Problem(*ARRAYS)
    solution = kcmc.lower_bound(problem, MODEL)
    inference = kcmc.infer(problem, MODEL, solution)
    policy = kcmc.LearnedPolicy.load(VERSION_1)
    start = kcmc.LogisticPolicy(2)
    target = start.target_fn(X, TABLE["t"])
    computing = {
        "analyze": lambda: run(TABLE),
        "analyze under KL": lambda: run(TABLE, model=kcmc.KL(0.1), estimator="plain"),
        "Study.analyze": lambda: study.analyze("y"),
        "Study.compare": lambda: study.compare("y", {k: kcmc.Always(k) for k in (0, 1)}),
        "dose_response": lambda: kcmc.dose_response(doses(), "y", "t", ["x1"]),
        "learn": lambda: kcmc.learn(TABLE, "y", "t", ["x1"]),
        "breakdown": lambda: report.breakdown(0.1),
        "calibrate": report.calibrate,
        "by, which solves again": lambda: normalized.by(TABLE["x1"] > 0),
        "weights": report.weights,
        "predict": lambda: policy.predict(NEW),
        "lower_bound": bound,
        "upper_bound": lambda: kcmc.upper_bound(problem, MODEL),
        "infer": lambda: kcmc.infer(problem, MODEL, solution),
        "interval": inference.interval,
        "p_value": lambda: inference.p_value(0),
        "bootstrap": lambda: kcmc.bootstrap(problem, MODEL),
        "cross_validate": lambda: kcmc.cross_validate(problem, MODEL),
        "select_rank": lambda: kcmc.select_rank(lambda _: problem, MODEL, [1]),
        "weight_diagnostics": lambda: kcmc.weight_diagnostics(problem, solution),
        "lipschitz_constant": lambda: kcmc.lipschitz_constant(problem, MODEL),
        "dual_loss": lambda: kcmc.dual_loss(solution.theta, problem, MODEL),
        "neural_bound": lambda: kcmc.neural_bound(problem, MODEL, X),
        "streaming_bound": lambda: kcmc.streaming_bound(lambda: [problem], MODEL),
        "learn_policy": lambda: kcmc.learn_policy(problem, MODEL, target, start),
        "learn_mixture": lambda: kcmc.learn_mixture(problem, MODEL, X),
        "build_basis": lambda: kcmc.build_basis(X, TABLE["t"], *ARRAYS[1:3]),
        "transform": lambda: kcmc.KernelPCA(2).fit(X).transform(X),
        "reward": lambda: problem.reward,
        "limits": lambda: MODEL.limits(TABLE["p"]),
        "Divergence": lambda: kcmc.Divergence(lambda u: u**2, 0.1),
        "hajek": lambda: baselines.hajek(problem),
        "zsb": lambda: baselines.zsb(problem, MODEL, TABLE["t"]),
    }
    harmless = {
        "text": lambda: (str(report), report.to_dict(), repr(solution)),
        "balance": report.balance,
        "Problem": lambda: kcmc.Problem(*ARRAYS),
        "Study": lambda: kcmc.Study(TABLE, "t", ["x1"]),
        "sample": lambda: kcmc.datasets.BinaryDesign().sample(10),
        "save": lambda: kcmc.LearnedPolicy.load(VERSION_1).save(folder / "policy.json"),
    }
    # These may or may not need JAX, as the report has kept enough or not.
    either = {
        "by": lambda: report.by(TABLE["x1"] > 0),
        "joint": lambda: report.by(TABLE["x1"] > 0, joint=True),
        "band": report.band,
        "influence": lambda: report.influence(2, "lower"),
        "conditional": lambda: report.conditional("x1"),
        "to_html": lambda: report.to_html(folder / "report.html"),
    }
    return {"computing": computing, "harmless": harmless, "either": either}


def in_a_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.map_async(bound, [0]).get(30)
        except RuntimeError as error:
            return str(error)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {"before": fate(bound, 120)}
    for kind, group in calls(Path(sys.argv[1])).items():
        found[kind] = {name: fate(call, 20) for name, call in group.items()}
    found["pool"] = in_a_pool()
    found["parent"] = bound()
    print(json.dumps(found))
