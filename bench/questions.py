"""Ratios, the ATC, groups, dropout, joint intervals and conditional bounds, against closed forms.

    python -m bench.questions [STUDY ...]

A run resumes where it stopped; see bench/samples.py.
"""

import time

import numpy as np

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from tests.analysis import questions
from tests.analysis.designs import DESIGNS

TEN_LEVELS = np.linspace(1, 3.25, 10)


def analyze(table, outcome, **options):
    covariates = [name for name in table if name.startswith("x")]
    return kcmc.analyze(
        table, outcome, "t", covariates, progress=False, **{"model": kcmc.Tan(2)} | options
    )


def ends(result):
    return [result.lower_ci, result.lower, result.upper, result.upper_ci]


CASES = {
    "RiskRatio": ("event", {"policy": kcmc.RiskRatio()}, questions.risk_ratio_bounds),
    "OddsRatio": ("event", {"policy": kcmc.OddsRatio()}, questions.odds_ratio_bounds),
    "ATC": ("y", {"policy": kcmc.ATC()}, questions.atc_bounds),
    "dropout": ("seen", {"keep_missing": True}, questions.dropout_bounds),
}


@over_samples(100)
def case_ends(seed, name):
    outcome, options, _ = CASES[name]
    return np.ravel(ends(analyze(questions.sample(seed), outcome, **options)))


@over_samples(100)
def group_ends(seed):
    table = questions.sample(seed)
    report = analyze(table, "y")
    by = (report.by(table["fifth"], joint=joint) for joint in (False, True))
    return [[np.ravel(ends(group)) for group in groups.values()] for groups in by]


@over_samples(100)
def band_ends(seed):
    return analyze(questions.sample(seed), "y", model=kcmc.Tan(TEN_LEVELS)).band()


def show(name, found, sharp):
    misses = np.mean(found[:, 0] > sharp[0]), np.mean(found[:, 3] < sharp[1])
    width = np.mean(found[:, 2] - found[:, 1]) / np.ptp(sharp)
    row(name, *(f"{x:.0%}" for x in misses), f"{width:.3f}")


def bounds():
    header("Case", "Lower misses", "Upper misses", "Width / sharp")
    for name, (_, _, sharp) in CASES.items():
        show(name, case_ends(name), sharp(2))
    for fifth in range(5):
        show(f"group {fifth + 1}", group_ends()[:, 0, fifth], questions.fifth_bounds(fifth, 2))


def joint():
    header("Intervals", "All hold")
    sharp = np.array([questions.fifth_bounds(fifth, 2) for fifth in range(5)])
    for k, name in enumerate(["five groups, each alone", "five groups, joint"]):
        found = group_ends()[:, k]
        holds = (found[..., 0] <= sharp[:, 0]) & (sharp[:, 1] <= found[..., 3])
        row(
            name,
            f"{holds.all(1).mean():.0%}",
        )
    band, (low, high) = band_ends(), questions.effect_bounds(TEN_LEVELS)
    row(
        "the band over ten levels",
        f"{((band[:, 0] <= low) & (high <= band[:, 1])).all(1).mean():.0%}",
    )


@over_samples(20)
def conditional_errors(seed, n):
    table, covariates, _ = DESIGNS["b_learner"].sample(seed, n)
    report = analyze(table, "y", model=kcmc.Tan(np.e))
    new = dict(
        zip(covariates, np.random.default_rng([seed, 1]).uniform(-2, 2, (5, 401)), strict=True)
    )
    new["x1"] = np.linspace(-2, 2, 401)
    low, high = questions.b_learner_bounds(new["x1"])
    every, one = report.conditional().predict(new), report.conditional("x1").predict(new)
    errors = [np.mean((x.upper - high) ** 2) for x in (every, one)]
    return [*errors, np.mean(one.lower_ci > low), np.mean(one.upper_ci < high)]


def conditional():
    header("n", "Squared error, on all", "On x1", "Lower misses", "Upper misses")
    for n in 800, 3200:
        every, one, *misses = conditional_errors(n).mean(axis=0)
        row(n, f"{every:.3f}", f"{one:.3f}", *(f"{x:.1%}" for x in misses))


@over_samples(40)
def dropout_holds(seed):
    report = analyze(
        questions.informative_dropout(seed), "y", keep_missing=True, model=kcmc.Tan([1, 3])
    )
    return (report.lower_ci <= 1) & (report.upper_ci >= 1)


def dropout():
    header("Γ", "Holds the true effect")
    for gamma, share in zip((1, 3), dropout_holds().mean(axis=0), strict=True):
        row(gamma, f"{share:.0%}")


def times():
    """Warm, at all defaults, as shares of the time of the `analyze` before them."""
    header("n", "analyze, seconds", "by", "by, joint", "conditional", "conditional on x1")
    for n in 2000, 100_000:
        table, covariates, _ = DESIGNS["u_shaped"].sample(0, n)
        fifth = np.digitize(table["x1"], questions.CUTS)
        for _ in range(2):
            clock = [time.perf_counter()]
            report = kcmc.analyze(table, "y", "t", covariates, progress=False)
            clock.append(time.perf_counter())
            for together in False, True:
                report.by(fifth, together)
                clock.append(time.perf_counter())
            for on in None, "x1":
                report.conditional(on).predict()  # The fit waits for the first prediction.
                clock.append(time.perf_counter())
        whole, *parts = np.diff(clock)
        row(f"{n:,}", f"{whole:.1f}", *(f"{part / whole:.2f}" for part in parts))


if __name__ == "__main__":
    run_studies(__doc__, bounds, joint, conditional, dropout, times)
