"""Race the default solver against its peers, on the paper's binary design with D = 32.

    python bench/speed.py [part ...] [--plot FILE] [--rows N ...] [--peer NAME]

Every figure of the product comes from a new process, so that its first call compiles and its
peak memory is its own. The whole run takes some minutes and 8 GB. Run it on an idle machine.
"""

import argparse
import dataclasses
import functools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import peers
from scipy.linalg.blas import dsyrk

import kcmc_jax as kcmc

TAN, KL = kcmc.Tan(2), kcmc.KL(0.02)
LEVELS = np.linspace(1.1, 5, 32)
# The largest n that each peer is given.
PEERS = {peers.quantreg: 10**6, peers.clarabel: 10**5, peers.highs: 10**5}
BLOCK = 10**5


class Run(NamedTuple):
    value: float
    cold: float
    warm: float
    peak_bytes: int


def paper_rows(n, constant=False):
    """Return Y, p, π and ψ: 15 kernel features and an intercept for each arm."""
    design, columns = kcmc.datasets.BinaryDesign(), []
    psi, features = np.empty((n, 32 + constant)), None
    for start in range(0, n, BLOCK):
        data = design.sample(min(BLOCK, n), seed=start)
        x = np.column_stack([data[name] for name in design.covariates])
        features = features or kcmc.KernelPCA(15).fit(x)
        y, p, pi = data["outcome"], data["logging_prob"], data["target_prob"]
        basis = kcmc.build_basis(features.transform(x), data["treatment"], p, pi, constant=constant)
        psi[start : start + BLOCK] = basis
        columns.append((y, p, pi))
    return *np.concatenate(columns, axis=1), psi


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def median_seconds(call, least=3):
    times = []
    while len(times) < least or (len(times) < 50 and sum(times) < 3):
        times.append(seconds(call))
    return float(np.median(times))


def solve(n, model):
    problem = kcmc.Problem(*paper_rows(n, model.divergence is not None))
    call = functools.partial(kcmc.lower_bound, problem, model)
    cold, warm, solution = seconds(call), median_seconds(call), call()
    if not solution.converged:
        raise RuntimeError(kcmc.Status[solution.status])
    return Run(float(solution.value), cold, warm, peak_bytes())


def sweep(n):
    problem = kcmc.Problem(*paper_rows(n))

    def one_by_one():
        return [kcmc.lower_bound(problem, kcmc.Tan(gamma)).value for gamma in LEVELS]

    @jax.jit
    def mapped(problem):
        return jax.vmap(lambda gamma: kcmc.lower_bound(problem, kcmc.Tan(gamma)).value)(LEVELS)

    repeats = 1 + 4 * (n < 10**6)
    single = functools.partial(kcmc.lower_bound, problem, TAN)
    values = np.asarray(mapped(problem))
    together, peak = median_seconds(lambda: mapped(problem), repeats), peak_bytes()
    np.testing.assert_allclose(values, one_by_one(), atol=1e-8)
    return together, median_seconds(one_by_one, repeats), median_seconds(single), peak


def gradients(n):
    """The first and the warm time of gradients in the outcome, and of the solve alone."""
    problem = kcmc.Problem(*paper_rows(n, constant=True))

    def through(result):
        def function(outcome, problem):
            moved = dataclasses.replace(problem, outcome=outcome)
            solution = kcmc.lower_bound(moved, KL)
            return result(moved, solution), solution

        return function

    results = {
        "value": lambda _, solution: solution.value,
        "weights held fixed": lambda moved, x: jax.lax.stop_gradient(x.weights) @ moved.reward,
        "interval": lambda moved, solution: kcmc.infer(moved, KL, solution).interval()[0],
    }
    functions = {"no gradient": through(results["value"])}
    functions |= {name: jax.grad(through(x), has_aux=True) for name, x in results.items()}
    point = problem.outcome, problem
    calls = {name: functools.partial(jax.jit(x), *point) for name, x in functions.items()}
    return {name: (seconds(call), median_seconds(call)) for name, call in calls.items()}


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_float64(function, *arguments):
    with jax.enable_x64(True):
        return function(*arguments)


@functools.cache
def alone(function, n):
    """Run one measurement in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(in_float64, function, n).result()


def solve_tan(n):
    return solve(n, TAN)


def solve_kl(n):
    return solve(n, KL)


def race(model, measure, sizes, entrants):
    """Print the times at each size, and return them by name."""
    curves = {}
    for n in sizes:
        ours = alone(measure, n)
        y, p, pi, psi = in_float64(paper_rows, n, model.divergence is not None)
        floor = median_seconds(functools.partial(dsyrk, 1.0, psi.T))
        print(f"{model!r}, n = {n:,}: warm {ours.warm:.4f} s, first call {ours.cold:.2f} s")
        print(f"  {'ψᵀψ':9}{floor:9.4f} s   a solve costs {ours.warm / floor:.0f} of these")
        times = {"kcmc-jax": ours.warm, "one BLAS product ψᵀψ": floor}
        for peer in entrants:
            if n <= PEERS[peer]:
                value, times[peer.__name__] = peer(pi / p * y, psi, p, model)
                took, apart = times[peer.__name__], abs(value - ours.value)
                verdict = f"{took / ours.warm:.1f} times ours" + ", NOT EQUAL" * int(apart >= 1e-5)
                print(f"  {peer.__name__:9}{took:9.4f} s   {verdict}; values {apart:.0e} apart")
        for name, took in times.items():
            curves.setdefault(name, {})[n] = took
    return curves


def scale():
    last = None
    for n in (10**5, 10**6, 10**7):
        run = alone(solve_tan, n)
        growth = f", {run.warm / last.warm:.1f} times the last" if last else ""
        print(
            f"n = {n:,}: warm {run.warm:.3f} s{growth}; the process peaks at "
            f"{run.peak_bytes / 1e9:.2f} GB, {run.peak_bytes / (n * 32 * 8):.2f} times ψ"
        )
        last = run


def sweeps():
    for n in (10**4, 10**6):
        together, apart, single, peak = alone(sweep, n)
        print(
            f"32 levels, n = {n:,}: vmap {together:.2f} s, one by one {apart:.2f} s; vmap costs "
            f"{together / single:.1f} solves at Γ = 2 and peaks at {peak / 1e9:.2f} GB"
        )


def derivatives():
    times = alone(gradients, 10**5)
    for name, (cold, warm) in times.items():
        solves = warm / times["no gradient"][1]
        print(f"{name}: first call {cold:.1f} s, warm {warm:.3f} s, which is {solves:.2f} solves")


def draw(curves, path):
    import matplotlib.pyplot as plt

    styles = {
        "kcmc-jax": ("kcmc-jax", "#0072B2", "o-"),
        "quantreg": ("quantreg (rq.fit.fnb)", "#D55E00", "s-"),
        "clarabel": ("Clarabel", "#009E73", "^-"),
        "highs": ("HiGHS", "#CC79A7", "v-"),
    }
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, curve in curves.items():
        label, colour, style = styles.get(name, (name, "grey", ":"))
        axes.loglog(list(curve), list(curve.values()), style, color=colour, label=label)
    axes.set(xlabel="rows", ylabel="seconds, warm", title="One bound under Tan(2), D = 32")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main():
    parts = ("box", "kl", "scale", "sweep", "grad")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {parts}; by default all")
    parser.add_argument("--plot", default="scaling.png", help="where to draw the times")
    parser.add_argument("--rows", type=int, nargs="+", default=(10**4, 10**5, 10**6), help="of box")
    parser.add_argument("--peer", choices=[peer.__name__ for peer in PEERS], help="race only this")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {unknown.pop()}")
    chosen = arguments.parts or parts

    wanted = [peer for peer in PEERS if arguments.peer in (None, peer.__name__)]
    entrants = [peer for peer in wanted if peers.installed(peer)]
    for peer in set(wanted) - set(entrants):
        print(f"Skipped, not installed: {peer.__name__}")
    if peers.quantreg in entrants:
        print(f"R's BLAS: {peers.blas_of_r()}")
    if "box" in chosen:
        curves = race(TAN, solve_tan, arguments.rows, entrants)
        if "scale" in chosen:
            curves["kcmc-jax"][10**7] = alone(solve_tan, 10**7).warm
        draw(curves, arguments.plot)
    if "kl" in chosen:
        race(KL, solve_kl, (10**4, 10**5), [peer for peer in entrants if peer is peers.clarabel])
    if "scale" in chosen:
        scale()
    if "sweep" in chosen:
        sweeps()
    if "grad" in chosen:
        derivatives()


if __name__ == "__main__":
    main()
