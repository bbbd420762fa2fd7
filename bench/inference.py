"""Coverage, optimism, the sandwich and the choice of rank, on the paper's binary design.

Run `python -m bench.inference`, or name some of its studies. The tests run smaller forms.
"""

import argparse
import time

import jax
import numpy as np
from scipy.stats import norm

import kcmc_jax as kcmc
from tests.inference.simulations import (
    BOUNDS,
    DESIGN,
    LARGE,
    accuracy,
    coverage,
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
    kinds = "Corrected", "Too low", "Uncorrected", "Normal"
    header("Model", "Side", "n", "Samples", *kinds, "Failed")


def coverage_row(model, n, samples, side, truth, **options):
    inference = simulate(model, n, samples, side, **options)["ours"]
    normal = norm.interval(0.95, inference.gic, inference.standard_error)
    intervals = inference.interval(), inference.interval(corrected=False), normal
    corrected, *others = (coverage(ends, truth, samples) for ends in intervals)
    shares = (f"{x:.1%}" for x in (corrected, np.mean(intervals[0][1] < truth), *others))
    row(f"`{model}`", side, n, samples, *shares, samples - len(inference.value))


def paper():
    start = time.perf_counter()
    coverage_header()
    coverage_row(kcmc.Tan(1.5), 2000, 2000, "lower", DESIGN.sharp_bounds(1.5)[0])
    print(f"\n{time.perf_counter() - start:.0f} seconds, compilation included")


def repeats():
    coverage_header()
    for seed in (1, 2, 3):
        coverage_row(kcmc.Tan(1.5), 2000, 2000, "lower", DESIGN.sharp_bounds(1.5)[0], seed=seed)


def boxes():
    coverage_header()
    truth = dict(zip(BOUNDS, DESIGN.sharp_bounds(1.5), strict=True))
    for n, side in [(2000, "upper"), (500, "lower"), (500, "upper")]:
        coverage_row(kcmc.Tan(1.5), n, 2000, side, truth[side])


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
    run_studies(__doc__, paper, repeats, boxes, divergences, optimism, hessian, rank)
