"""Poor overlap, surveys, imputations, dropout and counts, against sharp bounds and real studies.

    python -m bench.designs [STUDY ...]

The simulations have n = 2,000. A run resumes where it stopped; see bench/samples.py.
"""

import time
import warnings

import numpy as np

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from tests.analysis.paper.designs import DESIGNS, Cells, lalonde

MODEL = kcmc.Tan([1, 2, 3])


@over_samples(100)
def design_ends(seed, name):
    case = DESIGNS[name](seed)
    report = case.analyze(model=MODEL, n_jobs=1)
    warned = np.full(len(report.levels), bool(report.warnings))
    return report.lower_ci, report.upper_ci, report.lower, report.upper, *case.sharp(report), warned


def coverage():
    """How often each end of the 95% interval misses its sharp bound, at Γ = 1, 2 and 3."""
    header("Design", "Lower end misses", "Upper end misses", "Width over sharp", "Warned")
    every = []
    for name in DESIGNS:
        low, high, lower, upper, least, most, warned = design_ends(name).transpose(1, 0, 2)
        misses = np.mean([low > least, high < most], axis=1)
        width = np.mean(upper - lower, axis=0)[1:] / np.mean(most - least, axis=0)[1:]
        rates = (", ".join(f"{rate:.0%}" for rate in side) for side in misses)
        row(name, *rates, ", ".join(f"{x:.2f}" for x in width), f"{warned.mean():.0%}")
        every.append(misses)
    print(f"\nOver all cases {np.mean(every):.1%}, and at most {np.max(every):.0%} in one.")


def lalonde_study():
    """The NSW's treated men with the CPS's controls. The experiment found 1,794."""
    header("Question", "Estimate", "95% interval", "Seeds of 10 whose interval holds 1,794")
    questions = {"ATE()": {}, "ATO()": {"policy": kcmc.ATO()}, "trim=0.1": {"trim": 0.1}}
    table, covariates = lalonde()
    studies = [kcmc.Study(table, "treat", covariates, seed=k, progress=False) for k in range(10)]
    for name, options in questions.items():
        with warnings.catch_warnings(action="ignore", category=kcmc.AnalysisWarning):
            reports = [each.analyze("re78", model=kcmc.Tan(1), **options) for each in studies]
        first = reports[0]
        holding = sum(x.lower_ci[0] <= 1794 <= x.upper_ci[0] for x in reports)
        interval = f"{first.lower_ci[0]:,.0f} to {first.upper_ci[0]:,.0f}"
        row(name, f"{first.estimate:,.0f}", interval, holding)


def counts():
    """Against the closed form on the cells, at Γ = 2, in the estimate's standard errors."""
    header(
        "People", "Error of the estimate", "Of the bounds", "Standard error over exact", "Seconds"
    )
    for people in 10**4, 10**6, 10**8, 10**10:
        cells = Cells(people)
        cells.analyze()  # to compile
        start = time.perf_counter()
        report = cells.analyze()
        seconds = time.perf_counter() - start
        estimate, error = cells.stratified()
        gaps = (np.r_[report.lower, report.upper] - cells.sharp(2)) / error
        row(
            f"{people:,}",
            f"{(report.estimate - estimate) / error:z.2f}",
            ", ".join(f"{gap:z.2f}" for gap in gaps),
            f"{report.standard_error / error:.3f}",
            f"{seconds:.1f}",
        )


if __name__ == "__main__":
    run_studies(__doc__, coverage, lalonde_study, counts)
