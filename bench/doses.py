"""Gaussian policies and dose-response curves at n = 2,000 and Γ = 2, against their sharp bounds.

    python -m bench.doses [STUDY ...]

A run resumes where it stopped; see bench/samples.py.
"""

import time

import numpy as np

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from tests.analysis.doses import COVARIATES, DOSE_DESIGNS, confounded

MODEL, PAPER = kcmc.LikelihoodRatio(2), kcmc.datasets.ContinuousDesign()
OPTIONS = {"model": MODEL, "progress": False}


def ends(result):
    return np.array([result.lower_ci, result.lower, result.upper, result.upper_ci])[:, 0]


@over_samples(100)
def policy_ends(seed, name):
    if name in DOSE_DESIGNS:
        design = DOSE_DESIGNS[name]
        data, policy = (design.sample(seed), "y", "t", COVARIATES), design.gaussian
    else:
        data = PAPER.sample(2000, seed), "outcome", "treatment", PAPER.covariates
        policy = kcmc.Gaussian("policy_mean", PAPER.policy_std)
    given = "logging_prob" if name == "paper_given" else None
    report = kcmc.analyze(*data, policy=policy, logging_prob=given, **OPTIONS)
    return [*ends(report), bool(report.warnings)]


def policies():
    header("Design", "Lower misses", "Upper misses", "Width / sharp", "Median interval", "Warned")
    sharp = dict.fromkeys(["paper_given", "paper_fitted"], PAPER.sharp_bounds(2))
    sharp |= {name: design.policy_bounds(2) for name, design in DOSE_DESIGNS.items()}
    for name, (low, high) in sharp.items():
        lower_ci, lower, upper, upper_ci, warned = policy_ends(name).T
        misses = (f"{x.mean():.0%}" for x in (lower_ci > low, upper_ci < high))
        widths = np.mean(upper - lower) / (high - low), np.median(upper_ci - lower_ci)
        row(name, *misses, *(f"{x:.2f}" for x in widths), f"{warned.mean():.0%}")


@over_samples(50)
def curve_ends(seed, name):
    design = DOSE_DESIGNS[name]
    table, doses = design.sample(seed), design.central_doses()
    curve = kcmc.dose_response(table, "y", "t", COVARIATES, doses, **OPTIONS)
    return [*ends(curve), curve.sparse]


def curves():
    header("Design", "Lower misses", "Upper misses", "Width / sharp", "Doses flagged")
    for name in "straight", "log_normal", "skewed", "bounded":
        low, high = DOSE_DESIGNS[name].curve_bounds(DOSE_DESIGNS[name].central_doses(), 2)
        lower_ci, lower, upper, upper_ci, sparse = curve_ends(name).transpose(1, 0, 2)
        misses = (f"{x.mean():.1%}" for x in (lower_ci > low, upper_ci < high))
        width = np.mean(upper - lower) / np.mean(high - low)
        row(name, *misses, f"{width:.2f}", f"{sparse.mean():.1%}")


@over_samples(50)
def curve_holds(seed):
    doses, model = np.linspace(-1.3, 1.3, 25), kcmc.LikelihoodRatio([1, 2])
    curve = kcmc.dose_response(confounded(seed), "y", "t", COVARIATES, doses, model, progress=False)
    return (curve.lower_ci <= doses) & (doses <= curve.upper_ci)


def hidden():
    """A real hidden confounder of strength 2."""
    header("Γ", "Doses at which the interval holds the true curve")
    for gamma, share in zip((1, 2), curve_holds().mean(axis=(0, 2)), strict=True):
        row(gamma, f"{share:.1%}")


def cost():
    """Warm, at all defaults: 25 doses and four levels."""
    header("n", "analyze, seconds", "dose_response", "Ratio")
    design = DOSE_DESIGNS["log_normal"]
    for n in 2000, 50_000:
        data = design.sample(0, n), "y", "t", COVARIATES
        for _ in range(2):
            clock = [time.perf_counter()]
            kcmc.analyze(*data, policy=design.gaussian, progress=False)
            clock.append(time.perf_counter())
            kcmc.dose_response(*data, progress=False)
            whole, curve = np.diff([*clock, time.perf_counter()])
        row(f"{n:,}", *(f"{x:.2f}" for x in (whole, curve, curve / whole)))


if __name__ == "__main__":
    run_studies(__doc__, policies, curves, hidden, cost)
