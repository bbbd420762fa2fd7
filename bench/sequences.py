"""Sequences of decisions: coverage and width against enumerated bounds, and time.

    python -m bench.sequences [STUDY ...]

A run resumes where it stopped; see bench/samples.py.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from bench.survival import ends
from tests.analysis.sequences.designs import (
    COUNTS,
    DESIGNS,
    LONG,
    MODELS,
    PAPER,
    Drifting,
    Normal,
    analyzed,
    frailty,
    one_period,
    wide_covariates,
)

HORIZONS = {"5 states": LONG, "continuous state": Drifting()}


@over_samples(100)
def sequence_gaps(seed):
    """In standard errors at the four levels: for one period, and with an idle second one."""
    table = one_period(seed)
    options = {"model": None, "n_jobs": 1, "progress": False}
    whole = kcmc.analyze(table, "y", "a", PAPER.covariates, **options)
    idle = pd.concat([table, table.assign(t=1, y=0.0)])
    plan = [kcmc.Always(1) - kcmc.Always(0), kcmc.Logged() - kcmc.Logged()]
    reports = (
        analyzed(table, PAPER.covariates, **options),
        analyzed(idle, PAPER.covariates, policy=plan, **options),
    )
    return [
        [(x.lower - whole.lower) / whole.lower_se, (whole.upper - x.upper) / whole.upper_se]
        for x in reports
    ]


def single():
    """Against analyze on the paper's design, with n = 2,000. A positive gap is a narrower bound."""
    header("Table", "Γ", "Mean gap", "Root mean square", "Share within 0.3", "Largest")
    by_table = sequence_gaps().transpose(1, 3, 0, 2)
    for name, by_level in zip(("one period", "an idle second period"), by_table, strict=True):
        for gamma, gaps in zip((1, 1.5, 2, 3), by_level, strict=True):
            sizes = gaps.mean(), np.sqrt(np.mean(gaps**2))
            within = f"{np.mean(np.abs(gaps) <= 0.3):.0%}"
            row(name, gamma, *(f"{x:.2f}" for x in sizes), within, f"{np.abs(gaps).max():.2f}")


def _found(report):
    return [*ends(report), [bool(report.warnings)] * 2]


def _judged(found, design, confounding):
    """The misses (level, end, sample), the width over the sharp one, and which samples warned."""
    lower_ci, lower, upper, upper_ci, warned = found.transpose(1, 0, 2)
    low, high = np.transpose([design.bounds(confounding, x) for x in (1, 1.5)])
    misses = np.transpose([lower_ci > low, upper_ci < high], (2, 0, 1))
    return misses, np.mean(upper - lower, axis=0)[1] / (high - low)[1], warned[:, 0] > 0


def _shares(misses, digits=0):
    return [f"{below:.{digits}%}, {above:.{digits}%}" for below, above in misses.mean(axis=-1)]


@over_samples(100)
def sequence_ends(seed, name, confounding):
    design = DESIGNS[name]
    return _found(design.analyze(design.sample(seed), confounding, n_jobs=1))


def coverage():
    """Two and four periods of 4,000 units: the misses of the lower end and of the upper."""
    header("Design", "Model", "Γ = 1", "Γ = 1.5", "Width / sharp", "Warned")
    every = []
    for name, design in DESIGNS.items():
        for confounding in MODELS:
            found = sequence_ends(name, confounding)
            misses, width, warned = _judged(found, design, confounding)
            every.append(misses)
            row(name, confounding, *_shares(misses), f"{width:.3f}", f"{warned.mean():.0%}")
    row("all", "", *_shares(np.concatenate(every, axis=-1), 1), "", "")


@over_samples(100)
def frailty_ends(seed):
    options = {"policy": kcmc.Always(1), "model": kcmc.Tan(2), "n_jobs": 1}
    table = frailty(seed, 4000)
    return [ends(analyzed(table, None, confounding=x, **options))[:, 0] for x in MODELS]


def lasting_cause():
    """A hidden cause of Γ = 2 that acts in both periods. The truth, ½, is the sharp lower bound."""
    header("Model", "Mean lower bound", "The interval holds the truth")
    for name, (lower_ci, lower, _, upper_ci) in zip(
        MODELS, frailty_ends().transpose(1, 2, 0), strict=True
    ):
        row(name, f"{lower.mean():.3f}", f"{np.mean((lower_ci <= 0.5) & (upper_ci >= 0.5)):.0%}")


@over_samples(100)
def horizon_ends(seed, name):
    design = HORIZONS[name]
    return _found(design.analyze(design.sample(seed, 2000), "memoryless", n_jobs=1))


def horizon():
    """Twenty memoryless periods of 2,000 units, whose logs depart from the policy in a fifth."""
    header("Design", "Γ = 1", "Γ = 1.5", "Width / sharp", "Warned", "Covers or warns at 1.5")
    for name, design in HORIZONS.items():
        misses, width, warned = _judged(horizon_ends(name), design, "memoryless")
        sound = np.mean(warned | ~misses[1].any(axis=0))
        row(name, *_shares(misses), f"{width:.3f}", f"{warned.mean():.0%}", f"{sound:.0%}")


def cost():
    """The ATE at four levels against analyze on the last period, warm."""
    header(
        "Design", "Units", "Periods", "analyze, seconds", *(f"{x} / that / periods" for x in MODELS)
    )
    cases = [("normal", Normal().sample, n) for n in (4000, 40_000, 400_000)]
    cases += [("counts", COUNTS.sample, 4000), ("10 covariates", wide_covariates, 4000)]
    cases += [("counts", replace(COUNTS, periods=20).sample, 2000)]
    for name, sample, n in cases:
        table = sample(0, n)
        covariates = [x for x in table if x.startswith("x")]
        periods = table["t"].max() + 1
        last = table[table["t"] == periods - 1]
        spans = []
        for _ in range(4 if n * periods <= 100_000 and periods < 20 else 2):
            clock = [time.perf_counter()]
            kcmc.analyze(last, "y", "a", covariates, progress=False)
            for confounding in MODELS:
                clock.append(time.perf_counter())
                analyzed(table, covariates, model=None, confounding=confounding)
            spans.append(np.diff([*clock, time.perf_counter()]))
        one, *whole = np.median(spans[1:], axis=0)
        row(name, f"{n:,}", periods, f"{one:.2f}", *(f"{x / one / periods:.2f}" for x in whole))


if __name__ == "__main__":
    run_studies(__doc__, single, coverage, lasting_cause, horizon, cost)
