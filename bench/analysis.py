"""The statistical figures of `analyze`: python -m bench.analysis PART.

Long studies can be run in pieces with --first and --samples; a sample's seed is its number.
"""

import argparse
import time
from itertools import product

import numpy as np
from scipy.stats import norm

import kcmc_jax as kcmc
from kcmc_jax.datasets import ConfoundedDesign, load_401k, load_rhc
from kcmc_jax.inference.intervals import interval
from tests.analysis.simulations import (
    PAPER,
    UNEVEN,
    PaperDesign,
    divergence,
    dose,
    excess_widths,
    far_dose,
    rate,
    run,
    survey,
    three_arms,
)

# Dorn, Guo and Kallus, in the GitHub repository CausalML/DoublyValidDoublySharpSensitivity.
PUBLISHED_ESTIMATE, PUBLISHED_WIDTH = -0.0548, 0.1219 + 0.2331


def show_excess(name, design, n, seeds, against_coin=False):
    excess = excess_widths(design, n, seeds, against_coin)
    error = excess.std(ddof=1) / np.sqrt(len(excess))
    print(f"{name}, n = {n:,}: {excess.mean():+.2%} ± {error:.2%} over {len(seeds)} samples")


def rhc(seeds):
    """The published study of right heart catheterisation, in a new process."""
    data = load_rhc()
    start = time.perf_counter()
    covariates = [name for name in data if name not in ("survived", "rhc")]
    report = kcmc.analyze(data, "survived", "rhc", covariates, progress=False)
    seconds, width = time.perf_counter() - start, report.upper[2] - report.lower[2]
    print(report, report.breakdown(), sep="\n")
    print(f"estimate {report.estimate:.4f} (published {PUBLISHED_ESTIMATE})")
    print(f"standard error {report.standard_error:.4f}")
    print(f"width at Gamma = 2 {width:.4f}, {width / PUBLISHED_WIDTH - 1:+.1%} of the published")
    print(f"{seconds:.1f} s, compilation included")


def pension(seeds):
    """Eligibility for a 401(k) plan, whose covariates and outcome are skewed."""
    data = load_401k()
    for policy in kcmc.ATE(), kcmc.ATT():
        report = kcmc.analyze(
            data, "net_tfa", "e401", list(data)[2:], policy=policy, progress=False
        )
        print(
            f"{policy!r}: {report.estimate:,.0f} ({report.standard_error:,.0f})", *report.warnings
        )


def seed_noise(seeds):
    """How far the seed moves the interval's ends on NHEFS at Gamma = 2, in standard errors."""
    from causaldata import nhefs_complete

    data = nhefs_complete.load_pandas().data.rename(
        columns={"wt82_71": "outcome", "qsmk": "treatment"}
    )
    covariates = [
        "sex",
        "race",
        "age",
        "education",
        "wt71",
        "smokeintensity",
        "smokeyrs",
        "exercise",
        "active",
    ]
    reports = [run(data, covariates, model=kcmc.Tan(2), seed=seed) for seed in seeds]
    for side in "lower", "upper":
        ends, errors = ([getattr(x, f"{side}_{name}") for x in reports] for name in ("ci", "se"))
        print(f"{side}: {np.std(ends, ddof=1) / np.mean(errors):.2f} over {len(seeds)} seeds")


def width(seeds):
    """Mean width above sharp at Gamma = 2: the ATE on the paper's design."""
    show_excess("paper", PaperDesign(), 2_000, seeds)
    show_excess("paper", PaperDesign(), 20_000, seeds[: len(seeds) // 2])


def uneven(seeds):
    """The same on designs with a nonlinear mean and uneven noise."""
    for name, design in UNEVEN.items():
        show_excess(name, design, 4_000, seeds)


def contrast(seeds):
    """The same for the paper's policy less a coin toss, which changes sign within each arm."""
    show_excess("contrast", PaperDesign(), 20_000, seeds, against_coin=True)


def coverage(seeds):
    """The paper's design and policy at n = 2,000 and Gamma = 1.5, with a fitted propensity."""
    low, high = PAPER.sharp_bounds(1.5)
    misses, errors = np.zeros(2), []
    for seed in seeds:
        data = PAPER.sample(2_000, seed)
        policy = kcmc.Discrete({0: 1 - data["policy"], 1: data["policy"]})
        options = {"policy": policy, "model": kcmc.Tan(1.5)}
        report = run(data, PAPER.covariates, **options)
        misses += report.lower_ci[0] > low, report.upper_ci[0] < high
        if seed % 10 == 0:
            both = report, run(data, PAPER.covariates, estimator="plain", **options)
            errors.append([[each.standard_error, *each.lower_se, *each.upper_se] for each in both])
    for side, count in zip(("lower", "upper"), misses, strict=True):
        print(f"{side} end misses in {count:.0f} of {len(seeds)} samples, {count / len(seeds):.1%}")
    for name, (ours, plain) in zip(
        ("estimate", "lower", "upper"), np.mean(errors, axis=0).T, strict=True
    ):
        print(f"standard error, {name}: {ours:.4f} against plain's {plain:.4f}, {ours / plain:.2f}")


def confounded(seeds):
    """How often the interval holds the true effect, under a real confounder, at n = 2,000."""
    design = ConfoundedDesign()
    model, holds = kcmc.Tan([1, design.gamma]), []
    for seed in seeds:
        report = run(design.sample(2_000, seed), design.covariates, model=model)
        holds.append((report.lower_ci <= design.ate) & (design.ate <= report.upper_ci))
    for gamma, count in zip(model.level, np.sum(holds, axis=0), strict=True):
        print(f"Gamma = {gamma:g}: {count} of {len(seeds)} samples")


def errors(seeds):
    """Standard errors against the spread over samples, and misses of the true sharp bounds."""
    for case in survey, three_arms, rate, divergence, dose, far_dose:
        found, warned = [], 0
        for seed in seeds:
            data, options, sharp = case(seed)
            covariates = [name for name in data if name.startswith("x")]
            report = run(data, covariates, **{"model": kcmc.Tan(2)} | options)
            missed = [report.lower_ci[0] > sharp[0], report.upper_ci[0] < sharp[1]]
            ends, stated = [*report.lower, *report.upper], [*report.lower_se, *report.upper_se]
            found.append([np.subtract(ends, sharp), stated, missed])
            warned += bool(report.warnings)
        off, stated, missed = np.transpose(found, (1, 0, 2))
        print(
            f"{case.__name__}, lower and upper: bias {off.mean(axis=0).round(3)}, spread "
            f"{off.std(axis=0, ddof=1).round(3)}, standard error {stated.mean(axis=0).round(3)}, "
            f"misses {missed.sum(axis=0)} of {len(seeds)}, warnings in {warned}",
            flush=True,
        )


def skewness(seeds):
    """Each estimator's misses and mean width at n = 1,000, without and with Hall's correction."""
    z, mean = norm.ppf(2 / 3), np.exp(0.5)
    tails = 3 * mean * np.array([norm.cdf(-z - 1), norm.sf(z - 1)])

    def paper(seed, estimator):
        data = PAPER.sample(1_000, seed)
        options = {"propensity": "propensity", "model": kcmc.Tan(1.5), "estimator": estimator}
        options["policy"] = kcmc.Discrete({0: 1 - data["policy"], 1: data["policy"]})
        features = None if estimator == "augmented" else kcmc.Linear()
        report = run(data, PAPER.covariates, features=features, repeats=1, **options)
        return report, PAPER.sharp_bounds(1.5)

    def log_normal(seed, estimator):
        rng = np.random.default_rng(seed)
        data = {"outcome": np.exp(rng.normal(size=1_000)), "treatment": rng.random(1_000) < 0.3}
        options = {"policy": kcmc.Always(True), "model": kcmc.Tan(2), "estimator": estimator}
        return run(data, None, repeats=1, **options), 0.3 * mean + 0.35 * (mean + tails)

    for case, estimator in product((paper, log_normal), ("plain", "normalized", "augmented")):
        found = []
        for report, (low, high) in (case(seed, estimator) for seed in seeds):
            sides = {sign: report._curve.raw_bound(report.levels[0], sign) for sign in (1, -1)}
            for hall in 0, 1:
                lower, upper = (
                    interval(
                        x.value - sign * x.optimism,
                        x.standard_error,
                        0.95,
                        x.freedom,
                        hall * x.skewness,
                    )[sign < 0]
                    for sign, x in sides.items()
                )
                found.append([lower > low, upper < high, upper - lower])
        print(
            case.__name__,
            estimator,
            *np.reshape(found, (-1, 2, 3)).mean(axis=0).round(3),
            flush=True,
        )


SAMPLES = {
    rhc: 1,
    pension: 1,
    seed_noise: 20,
    width: 40,
    uneven: 20,
    contrast: 10,
    coverage: 200,
    confounded: 60,
    errors: 100,
    skewness: 200,
}

if __name__ == "__main__":
    parts = {part.__name__: part for part in SAMPLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    for part in [parts[name] for name in arguments.parts or parts]:
        print(f"\n{part.__doc__}", flush=True)
        part(range(arguments.first, arguments.first + (arguments.samples or SAMPLES[part])))
