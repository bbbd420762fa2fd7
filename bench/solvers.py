"""The first-order solvers against Newton's method, on the paper's binary design in float64.

python bench/solvers.py accuracy
python bench/solvers.py speed ROWS COLUMNS [box | smooth]
"""

import argparse
import time

import jax
import numpy as np

import kcmc_jax as kcmc

SOLVERS = kcmc.LBFGS(), kcmc.ProximalGradient(), kcmc.Stochastic()
SMOOTH = kcmc.KL, kcmc.ReverseKL, kcmc.Hellinger, kcmc.Pearson, kcmc.Neyman
FAMILIES = {
    "boxes": [kcmc.Tan(1.5), kcmc.Tan(5), kcmc.LikelihoodRatio(2), kcmc.Box(0.5, 3)],
    "smooth divergences": [kind(budget) for kind in SMOOTH for budget in (0.01, 0.1)],
    # The larger budget is slack.
    "combinations": [kcmc.Tan(3) & kind(budget) for kind in SMOOTH for budget in (0.03, 1)],
}
TIMED = {"box": kcmc.Tan(2), "smooth": kcmc.Tan(3) & kcmc.KL(0.03)}


def paper_problem(n, columns, seed=0):
    """Return a problem whose basis has random Fourier features for each arm."""
    design, rng = kcmc.datasets.BinaryDesign(), np.random.default_rng(seed)
    data = design.sample(n, seed)
    x, k = np.column_stack([data[name] for name in design.covariates]), columns // 2 - 1
    features = np.cos(x @ rng.normal(scale=0.5, size=(5, k)) + rng.uniform(0, 2 * np.pi, k))
    p, pi = data["logging_prob"], data["target_prob"]
    basis = kcmc.build_basis(features, data["treatment"], p, pi)
    return kcmc.Problem(data["outcome"], p, pi, basis)


def shortfall_and_gap(problem, solution, newton):
    """Return both as shares of the distance of Newton's bound from IPW."""
    distance = float(kcmc.baselines.ipw(problem) - newton.value)
    return float(newton.value - solution.value) / distance, float(solution.gap) / abs(distance)


def accuracy():
    problems = [paper_problem(5000, 32, seed) for seed in range(3)]
    cases = [(p, bound) for p in problems for bound in (kcmc.lower_bound, kcmc.upper_bound)]
    print("| Models | Solver | Worst shortfall | Least | Worst gap | Gap covers | Converged |")
    for family, models in FAMILIES.items():
        for solver in SOLVERS:
            rows = []
            for model in models:
                for problem, bound in cases:
                    solution, newton = bound(problem, model, solver), bound(problem, model)
                    rows.append((*shortfall_and_gap(problem, solution, newton), solution.converged))
            short, gap, converged = np.transpose(rows)
            print(
                f"| {family} | {type(solver).__name__} | {short.max():.1e} | {short.min():.1e} "
                f"| {gap.max():.1e} | {np.sum(short <= gap)}/{len(rows)} "
                f"| {converged.sum():.0f}/{len(rows)} |",
                flush=True,
            )


def speed(n, columns, models):
    problem = jax.block_until_ready(paper_problem(n, columns))
    print("| Model | Solver | Seconds | Times Newton's | Steps | Shortfall | Gap | Converged |")
    for model in models:
        runs = []
        for solver in (kcmc.Newton(), *SOLVERS):
            solve = jax.jit(kcmc.lower_bound, static_argnums=2)
            compiled, seconds = solve.lower(problem, model, solver).compile(), []
            while sum(seconds) < 1:
                start = time.perf_counter()
                solution = jax.block_until_ready(compiled(problem, model))
                seconds.append(time.perf_counter() - start)
            runs.append((solution, np.median(seconds)))
            short, gap = shortfall_and_gap(problem, solution, runs[0][0])
            print(
                f"| {model} | {type(solver).__name__} | {runs[-1][1]:.3g} "
                f"| {runs[-1][1] / runs[0][1]:.2f} | {solution.steps} | {short:.0e} | {gap:.0e} "
                f"| {solution.converged} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["accuracy", "speed"])
    parser.add_argument("rows", type=int, nargs="?", default=5000)
    parser.add_argument("columns", type=int, nargs="?", default=32)
    parser.add_argument("model", choices=list(TIMED), nargs="?")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.part == "accuracy":
        accuracy()
    else:
        speed(given.rows, given.columns, [TIMED[given.model]] if given.model else TIMED.values())
