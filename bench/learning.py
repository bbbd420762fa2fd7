"""Mixtures against the joint program, the paper's experiment, and safe improvement.

Run `python -m bench.learning` from the top of the repository, or name some of its studies. It needs
the `test` extra. The tests run smaller forms.
"""

import time

import numpy as np

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from tests.maximin.joint import candidates_for, joint_optimum
from tests.maximin.logs import CONFOUNDED, draw

BINARY = kcmc.datasets.BinaryDesign()


def mixture():
    header("Model", "Optimum", "Cases", "Largest error", "Largest gap", "Time, ours / CVXPY's")
    for model in (kcmc.Tan(2), kcmc.KL(0.1), kcmc.Tan(2) & kcmc.Pearson(0.02)):
        for kind in ("vertex", "inside"):
            cases = []
            for seed in range(10):
                problem = draw(seed, BINARY).problem(follow=False)
                candidates = candidates_for(problem, kind, seed)
                learned, ours = timed(kcmc.learn_mixture, problem, model, candidates)
                (value, weights), theirs = timed(joint_optimum, problem, model, candidates)
                if (weights.max() > 0.999) != (kind == "vertex"):
                    raise RuntimeError(f"seed {seed} does not have its optimum {kind}")
                cases.append([abs(learned.value - value), learned.gap, ours / theirs])
            error, gap, ratio = np.transpose(cases)
            largest = (f"{x.max():.0e}" for x in (error, gap))
            row(f"`{model}`", kind, len(cases), *largest, f"{np.median(ratio):.2f}")


def timed(function, *args):
    start = time.perf_counter()
    result = function(*args)
    return result, time.perf_counter() - start


def paper_experiment(seed, rank):
    """Learn a logistic policy under `Tan(1.5)`, with a test curve. Rank 0 is ZSB's constraints."""
    parts = draw(2 * seed, BINARY), draw(2 * seed + 1, BINARY)
    kernel = kcmc.KernelPCA(max(rank, 1)).fit(parts[0].x)
    train, test = (
        (logs.problem(kernel.transform(logs.x)[:, :rank], follow=False), logs.target_fn())
        for logs in parts
    )
    start = kcmc.LogisticPolicy(5)
    return kcmc.learn_policy(
        train[0], kcmc.Tan(1.5), train[1], start, held_out=test, progress=False
    )


def speed():
    header("Constraints", "First call", "Later calls, median of 5")
    for name, rank in [("ZSB's", 0), ("kernel, rank 10", 10)]:
        first, *later = (timed(paper_experiment, seed, rank)[1] for seed in range(6))
        row(name, f"{first:.1f} s", f"{np.median(later):.2f} s")


def paper():
    header("Bound", "ZSB's constraints", "Kernel, rank 10", "Kernel is higher in")
    zsb, kernel = ([paper_experiment(seed, rank) for seed in range(20)] for rank in (0, 10))
    for name, field in [("training", "value"), ("test", "held_out_value")]:
        low, high = (np.array([getattr(x, field) for x in runs]) for runs in (zsb, kernel))
        row(name, f"{low.mean():.3f}", f"{high.mean():.3f}", f"{np.sum(high > low)} of {len(low)}")


def true_gain(treat):
    """The true value, less that of never treating, of a function from x to P(treat)."""
    return 0.0 if treat is None else CONFOUNDED.value(treat, baseline=0.0)


def gain_row(name, gains):
    gains = np.array(gains)
    counts = (f"{np.sum(x)} of {len(gains)}" for x in (gains != 0, gains < 0))
    row(name, *counts, f"{gains.mean():.3f}", f"{gains.min():.3f}")


def safety():
    header("Learner", "Left the baseline", "Worse than it", "Mean true gain", "Least")
    start, trusting, safe = kcmc.LogisticPolicy(2), [], []
    options = {"follow_policy": True, "progress": False}
    for seed in range(100):
        train, test = (
            (logs.problem(in_use=1.0 - logs.action), logs.target_fn())
            for logs in (draw(2 * seed), draw(2 * seed + 1))
        )
        learned = kcmc.learn_policy(train[0], kcmc.Tan(1), train[1], start, **options)
        trusting.append(true_gain(learned.params.predict))
        model = kcmc.Tan(CONFOUNDED.gamma)
        verdict = kcmc.improve_policy(train[0], model, train[1], start, held_out=test, **options)
        safe.append(true_gain(verdict.params and verdict.params.predict))
    gain_row("`learn_policy` at Γ = 1, n = 1,000", trusting)
    gain_row("`improve_policy` at Γ = 3, n = 1,000 + 1,000", safe)


def as_function(policy):
    return lambda x: policy.predict_proba({"x1": x[:, 0], "x2": x[:, 1]})[:, 1]


def table():
    gammas, gains, held = [1, 1.5, CONFOUNDED.gamma], [], []
    for seed in range(30):
        columns = CONFOUNDED.sample(2000, seed), "outcome", "treatment", CONFOUNDED.covariates
        path = kcmc.learn(*columns, model=kcmc.Tan(gammas), baseline=kcmc.Always(0), progress=False)
        gains.append([true_gain(as_function(policy)) for policy in path])
        for gamma, policy in zip(gammas, path, strict=True):
            if policy.improved:
                sharp = CONFOUNDED.sharp_bounds(gamma, as_function(policy), baseline=0.0)[0]
                held.append(policy.lower_ci <= sharp)
    header("Learner", "Left the baseline", "Worse than it", "Mean true gain", "Least")
    for gamma, column in zip(gammas, np.transpose(gains), strict=True):
        gain_row(f"`learn` at Γ = {gamma:g}, n = 2,000", column)
    print(
        f"\n`lower_ci` was below the policy's sharp bound in {sum(held)} of {len(held)} switches."
    )


if __name__ == "__main__":
    run_studies(__doc__, mixture, speed, paper, safety, table)
