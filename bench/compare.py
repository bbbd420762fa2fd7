"""`Study.compare` on ten policies: its time against one `analyze`, and its joint intervals.

    python -m bench.compare [STUDY ...]

Run `times` while nothing else does.
"""

import warnings
from dataclasses import replace

import numpy as np
from causaldata import nhefs_complete

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from bench.whole import in_new_process, sample, seconds
from tests.analysis.comparisons import all_cover, policies_on
from tests.analysis.tables import COVARIATES, two_arms

SAMPLES, ROWS = 400, 2_000
SMOKING = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "wt71"]


def table_of(case):
    """The table, its covariates, and two standardised ones for the policies to read."""
    if case == "NHEFS":
        table = nhefs_complete.load_pandas().data.rename(columns={"wt82_71": "y", "qsmk": "t"})
        covariates, read = SMOKING, ["age", "wt71"]
    else:
        table, covariates = sample(case)
        read = covariates[:2]
    return table, covariates, [(table[x] - table[x].mean()) / table[x].std() for x in read]


def one(table, covariates, read):
    with warnings.catch_warnings(action="ignore", category=kcmc.AnalysisWarning):
        kcmc.analyze(table, "y", "t", covariates, progress=False)


def ten(table, covariates, read):
    """The time includes making the study, and so all of its fits."""
    with warnings.catch_warnings(action="ignore", category=kcmc.AnalysisWarning):
        kcmc.Study(table, "t", covariates, progress=False).compare("y", policies_on(*read))


def first_call(call, case):
    return seconds(call, *table_of(case))


def times():
    header("Table", "One `analyze`, seconds", "Ten policies", "Ratio", "Ratio of first calls")
    for case, calls in ("NHEFS", 7), (2_000, 7), (20_000, 5), (100_000, 3):
        arguments = table_of(case)
        pairs = [[seconds(call, *arguments) for call in (one, ten)] for _ in range(1 + calls)]
        single, many = np.median(pairs[1:], axis=0)
        cold = in_new_process(first_call, ten, case) / in_new_process(first_call, one, case)
        name = case if case == "NHEFS" else f"{case:,} rows"
        row(name, f"{single:.2f}", f"{many:.2f}", f"{many / single:.2f}", f"{cold:.2f}")


@over_samples(SAMPLES)
def covered(seed, against_logged):
    """Whether all joint intervals cover, and whether all would at 1.96 standard errors each."""
    table = two_arms(seed, ROWS)
    study = kcmc.Study(table, "t", COVARIATES, progress=False)
    baseline = kcmc.Logged() if against_logged else None
    found = study.compare("y", policies_on(table["x1"], table["x2"]), baseline=baseline)
    pointwise = {
        name: replace(x, lower_ci=x.lower - 1.96 * x.lower_se, upper_ci=x.upper + 1.96 * x.upper_se)
        for name, x in found.items()
    }
    return [all_cover(each, against_logged) for each in (found, pointwise)]


def coverage(against_logged):
    header("Samples", "All joint intervals cover", "All pointwise ones do")
    row(str(SAMPLES), *(f"{share:.1%}" for share in covered(against_logged).mean(axis=0)))


def values():
    coverage(against_logged=False)


def gains():
    coverage(against_logged=True)


if __name__ == "__main__":
    run_studies(__doc__, times, values, gains)
