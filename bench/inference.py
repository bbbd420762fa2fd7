"""Coverage, optimism, the sandwich and the choice of rank, on the paper's binary design.

Run `python -m bench.inference`, or name some of its studies. The tests run smaller forms.
"""

import argparse
import dataclasses

import jax
import numpy as np
from scipy.stats import norm

import kcmc_jax as kcmc
from kcmc_jax.maximin.safe import held_out_interval
from tests.inference.simulations import (
    BOUNDS,
    DESIGN,
    LARGE,
    accuracy,
    difference_error,
    hessian_error,
    population,
    problem_of,
    rank_curves,
    simulate,
)

DIVERGENCES = [
    kcmc.KL(0.02),
    kcmc.ReverseKL(0.02),
    kcmc.Hellinger(0.01),
    kcmc.Pearson(0.02),
    kcmc.Neyman(0.02),
    kcmc.TotalVariation(0.05),
]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def coverage_header():
    kinds = "Above", "Below", "Above, symmetric", "Below, symmetric", "Width ratio"
    header("Model", "Side", "n", "Samples", *kinds, "Failed")


def misses(interval, truth):
    """Return the shares of intervals that lie wholly above and wholly below the truth."""
    return f"{np.mean(interval[0] > truth):.1%}", f"{np.mean(interval[1] < truth):.1%}"


def coverage_row(model, n, samples, side, truth, **options):
    inference = simulate(model, n, samples, side, **options)["ours"]
    ours = inference.interval()
    symmetric = dataclasses.replace(inference, skewness=0 * inference.skewness).interval()
    ratio = np.median(ours[1] - ours[0]) / np.median(symmetric[1] - symmetric[0])
    shares, failed = (*misses(ours, truth), *misses(symmetric, truth)), samples - len(ours[0])
    row(f"`{model}`", side, n, samples, *shares, f"{ratio:.2f}", failed)


def boxes():
    coverage_header()
    for n in (2000, 500):
        for side, truth in zip(BOUNDS, DESIGN.sharp_bounds(1.5), strict=True):
            coverage_row(kcmc.Tan(1.5), n, 2000, side, truth)


def improvement():
    """The lower end of `improve_policy`'s interval, for one candidate on fresh held-out rows."""
    header("Policy in use", "n", "Too high", "Too high, normal", "Median reach ratio")
    table, model, rng = DESIGN.sample(LARGE), kcmc.Tan(1.5), np.random.default_rng(0)
    action = table["treatment"]
    for name, in_use in (("never treat", 1 - action), ("always treat", action)):
        problem = problem_of(table | {"target_prob": table["target_prob"] - in_use})
        theta = kcmc.lower_bound(problem, model).theta
        scores = -np.asarray(kcmc.dual_loss(theta, problem, model))
        for n in (2000, 500):
            held_out = jax.vmap(lambda x: held_out_interval(x, np.full(len(x), 1 / len(x)), 0.95))
            lower, error, lower_ci = jax.jit(held_out)(rng.choice(scores, (4000, n)))
            reaches = lower - lower_ci, norm.ppf(0.975) * error
            shares = (f"{np.mean(lower - reach > scores.mean()):.1%}" for reach in reaches)
            row(name, n, *shares, f"{np.median(reaches[0]) / np.median(reaches[1]):.2f}")


def divergences():
    coverage_header()
    for divergence in DIVERGENCES:
        model = kcmc.Tan(4) & divergence
        coverage_row(model, 2000, 1000, "lower", population(model, constant=True)[0], constant=True)


def optimism():
    header("Model", "True optimism", "Formulas", "Optimism / true", "sd(η̂) / true: mean (range)")
    others = [kcmc.Tan(4) & kcmc.Pearson(0.02), kcmc.Tan(4) & kcmc.TotalVariation(0.05)]
    for model in [kcmc.Tan(2), *others]:
        result = simulate(model, 2000, 1000, theta=population(model)[1], formulas=("ours", "paper"))
        for which, name in [("ours", "default"), ("paper", "`small_sample=False`")]:
            share, sd = accuracy(result, which)
            spread = f"{sd.mean():.2f} ({sd.min():.2f} to {sd.max():.2f})"
            row(f"`{model}`", f"{result['optimism'].mean():.4f}", name, f"{share:.2f}", spread)


def hessian():
    header("V under", "Compared with", "n", "Relative error")
    for n, samples in [(20_000, 1), (LARGE, 1), (20_000, 50)]:
        size, error = f"{n}, mean of {samples}" if samples > 1 else n, hessian_error(n, samples)
        row("`Tan(2)`", "the closed form, worst direction", size, f"{error:.1%}")
    model = kcmc.Tan(4) & kcmc.Pearson(0.02)
    error = difference_error(problem_of(DESIGN.sample(2000)), model)
    row(f"`{model}`", "finite differences", 2000, f"{error:.0e}")


def rank():
    ranks, names = [1, 3, 5, 10, 20, 40, 80], ["bound", "gic", "penalized", "cross_validation"]
    selections = [rank_curves(seed, ranks) for seed in range(10)]
    header("Rank", *ranks)
    for name in names:
        curve = np.mean([getattr(selection, name) for selection in selections], axis=0)
        row(f"`{name}`", *(f"{value:.3f}" for value in curve))
    print("\nMeans of 10 samples. Ranks chosen:", *(selection.rank for selection in selections))


def run_studies(description, *functions):
    """Run the studies named on the command line, or all of them, in float64."""
    studies = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="study", help=", ".join(studies))
    names = parser.parse_args().names or list(studies)
    if unknown := set(names) - set(studies):
        parser.error(f"unknown studies {sorted(unknown)}; choose from {list(studies)}")
    with jax.enable_x64(True):
        for name in names:
            studies[name]()


if __name__ == "__main__":
    run_studies(__doc__, boxes, divergences, improvement, optimism, hessian, rank)
