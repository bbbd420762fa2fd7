"""Censored times: risks, restricted means and curves, against sharp bounds and other libraries.

    python -m bench.survival [STUDY ...]

The simulations have n = 2,000. A run resumes where it stopped; see bench/samples.py.
"""

import resource
import subprocess
import sys
import time

import numpy as np

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from tests.analysis.survival import oracles
from tests.analysis.survival.designs import (
    DEATH,
    DESIGNS,
    HORIZON,
    OUTCOMES,
    PROPORTIONAL,
    UNCENSORED,
    Confounded,
    fitted,
    study_of,
)

MODEL = kcmc.Tan([1, 2])
TIMES = np.linspace(0, HORIZON, 51)[1:]
DIVERGENCE = kcmc.KL(0.02)


def ends(result):
    return np.array([result.lower_ci, result.lower, result.upper, result.upper_ci])


@over_samples(100)
def survival_gaps(seed, name):
    """In the oracle's standard errors: the largest gap, and the ratios of ours to them."""
    table = DESIGNS[name].sample(seed)
    times = np.arange(1.0, HORIZON + 1)
    curves = fitted(kcmc.survival_curves, table, DEATH, times, kcmc.Tan(1), covariates=None)
    gaps = []
    ratios = []
    for arm, curve in curves.items():
        risk, error = oracles.risk_in_arm(table, arm, times)
        gaps += list(np.abs(1 - curve.estimate - risk) / error)
        ratios += list(curve.standard_error / error)
    return max(gaps), min(ratios), max(ratios)


def unadjusted():
    """Against statsmodels' Kaplan-Meier and Aalen-Johansen, in each arm at five times."""
    header("Design", "Largest gap, in standard errors", "Least ratio of errors", "Greatest")
    for name in DESIGNS:
        gaps, least, greatest = survival_gaps(name).T
        row(name, f"{gaps.max():.1e}", f"{least.min():.3f}", f"{greatest.max():.3f}")


@over_samples(100)
def survival_ends(seed, name):
    study = study_of(DESIGNS[name].sample(seed), n_jobs=1)
    reports = [study.analyze(outcome, model=MODEL) for outcome in OUTCOMES.values()]
    return [[*ends(report), [bool(report.warnings)] * 2] for report in reports]


def effects():
    """The misses of the lower end and of the upper, for the ATE."""
    header("Design", "Outcome", "Bias / SE", "Γ = 1", "Γ = 2", "Width / sharp", "Warned")
    every = []
    for name, design in DESIGNS.items():
        for outcome, found in zip(OUTCOMES, survival_ends(name).transpose(1, 2, 0, 3), strict=True):
            lower_ci, lower, upper, upper_ci, warned = found
            low, high = np.transpose([design.effect_bounds(outcome, x) for x in (1, 2)])
            every.append(np.mean([lower_ci > low, upper_ci < high], axis=1).T)
            misses = (f"{below:.0%}, {above:.0%}" for below, above in every[-1])
            bias = (lower[:, 0].mean() - low[0]) / lower[:, 0].std()
            width = np.mean(upper - lower, axis=0)[1] / (high - low)[1]
            row(name, outcome, f"{bias:.2f}", *misses, f"{width:.3f}", f"{warned.mean():.0%}")
    row("all", "", "", *(f"{x:.1%}, {y:.1%}" for x, y in np.mean(every, axis=0)), "", "")


@over_samples(100)
def divergence_ends(seed, name):
    study = study_of(DESIGNS[name].sample(seed), n_jobs=1)
    return [ends(study.analyze(x, model=DIVERGENCE))[:, 0] for x in OUTCOMES.values()]


def divergence():
    """KL(0.02), against the same bound on 400,000 rows that are not censored."""
    header("Design", "Outcome", "Lower misses", "Upper misses", "Width / uncensored")
    for name in "proportional", "competing":
        study = study_of(DESIGNS[name].sample(0, 400_000))
        for outcome, found in zip(OUTCOMES, divergence_ends(name).transpose(1, 2, 0), strict=True):
            _, low, high, _ = ends(study.analyze(UNCENSORED[outcome], model=DIVERGENCE))[:, 0]
            lower_ci, lower, upper, upper_ci = found
            misses = (f"{x.mean():.0%}" for x in (lower_ci > low, upper_ci < high))
            row(name, outcome, *misses, f"{np.mean(upper - lower) / (high - low):.3f}")


@over_samples(100)
def survival_holds(seed):
    design = Confounded(2)
    curves = fitted(kcmc.survival_curves, design.sample(seed), DEATH, TIMES, MODEL, n_jobs=1)
    truths = [design.survival(arm, TIMES) for arm in (0, 1)]
    pairs = zip(
        [*curves.values(), curves.difference()], [*truths, np.diff(truths, axis=0)], strict=True
    )
    return [((x.lower_ci <= truth) & (truth <= x.upper_ci)).mean(axis=1) for x, truth in pairs]


def hidden():
    """The share of 50 times at which the interval holds the truth, under a confounder of Γ = 2."""
    header("Γ", "Controls", "Treated", "Difference")
    for gamma, shares in zip((1, 2), survival_holds().mean(axis=0).T, strict=True):
        row(gamma, *(f"{x:.1%}" for x in shares))


def rotterdam():
    """The node-positive women, against a standardised Cox model."""
    header("Measure", "Arm", "Estimate", "Standard error", "Cox", "Gap, in standard errors")
    study = kcmc.Study(oracles.rotterdam().query("nodes > 0"), "hormon", oracles.TUMOUR)
    for name, (outcome, by_arm) in oracles.ROTTERDAM_COX.items():
        for arm, cox in enumerate(by_arm):
            found = study.analyze(outcome, policy=kcmc.Always(arm), model=kcmc.Tan(1))
            numbers = (f"{x:.3f}" for x in (found.estimate, found.standard_error, cox))
            row(name, arm, *numbers, f"{(found.estimate - cox) / found.standard_error:.2f}")


def cost():
    """Warm, the median of three in turn: 50 times at four levels, against a 0/1 outcome."""
    header("Design", "n", "analyze, seconds", "survival_curves", "Ratio")
    for name in "proportional", "nonlinear", "competing":
        for n in 2000, 100_000:
            table = DESIGNS[name].sample(0, n)
            spans = []
            for _ in range(4):
                clock = [time.perf_counter()]
                fitted(kcmc.analyze, table, "had_event")
                clock.append(time.perf_counter())
                fitted(kcmc.survival_curves, table, DEATH, TIMES)
                spans.append(np.diff([*clock, time.perf_counter()]))
            whole, curve = np.median(spans[1:], axis=0)
            row(name, f"{n:,}", *(f"{x:.2f}" for x in (whole, curve, curve / whole)))


def million_rows():
    fitted(kcmc.survival_curves, PROPORTIONAL.sample(0, 1_000_000), DEATH, TIMES)


def memory():
    """The same curves on a million rows, in a process of their own."""
    header("Seconds", "Peak memory, GB")
    start = time.perf_counter()
    code = "from bench.survival import million_rows; million_rows()"
    subprocess.run([sys.executable, "-c", code], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9  # in KiB on Linux
    row(f"{time.perf_counter() - start:.0f}", f"{peak:.2f}")


if __name__ == "__main__":
    run_studies(__doc__, unadjusted, effects, divergence, hidden, rotterdam, cost, memory)
