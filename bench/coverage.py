"""Bias, coverage, width and warnings of `analyze` at its defaults, beside DoubleML's coverage.

    python -m bench.coverage [DESIGN ...] [--samples 100] [--first 1000] [--no-peer]

Each result is appended to a file as it comes, so a run resumes where it stopped, and two can share
the designs between them. Delete the file after a change to the code. The peer needs
`pip install doubleml lightgbm`. Seeds below 1,000 were used in development.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np

import kcmc_jax as kcmc
from bench.inference import header, row
from tests.analysis.designs import DESIGNS


def levels_of(name):
    """Dorn, Guo and Kallus report their designs at Γ = 1.947."""
    return [1, 1.947 if name.startswith("dgk") else 2]


def ours(name, seed):
    table, covariates, oracle = DESIGNS[name].sample(seed)
    start, model = time.perf_counter(), kcmc.Tan(levels_of(name))
    with warnings.catch_warnings(action="ignore", category=kcmc.AnalysisWarning):
        report = kcmc.analyze(table, "y", "t", covariates, model=model, progress=False)
    fields = ("standard_error", "lower", "upper", "lower_ci", "upper_ci", "warnings")
    return {key: report.to_dict()[key] for key in fields} | {
        "oracle": oracle.mean(),
        "oracle_error": oracle.std(ddof=1) / np.sqrt(len(oracle)),
        "seconds": time.perf_counter() - start,
    }


def peer(name, seed):
    """DoubleML's interactive model, with LightGBM at its defaults."""
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor

    table, covariates, _ = DESIGNS[name].sample(seed)
    x, options = np.column_stack([table[key] for key in covariates]), {"verbose": -1, "n_jobs": 1}
    outcome = (LGBMClassifier if DESIGNS[name].noise is None else LGBMRegressor)(**options)
    data = doubleml.DoubleMLData.from_arrays(x, table["y"], table["t"])
    fold = np.random.default_rng(seed).permutation(len(x)) % 5
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    with warnings.catch_warnings(action="ignore"):
        model = doubleml.DoubleMLIRM(
            data, outcome, LGBMClassifier(**options), draw_sample_splitting=False
        )
        model.set_sample_splitting(splits).fit()
    return {"interval": model.confint().to_numpy()[0].tolist(), "standard_error": model.se[0]}


def results(path, method, name, seeds):
    """The results of these seeds, computing those that the file lacks."""
    lines = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    found = {x["seed"]: x for x in lines if (x["method"], x["design"]) == (method.__name__, name)}
    for seed in seeds:
        if seed not in found:
            found[seed] = {"method": method.__name__, "design": name, "seed": seed} | method(
                name, seed
            )
            with path.open("a") as file:
                file.write(json.dumps(found[seed]) + "\n")
    return {key: [found[seed][key] for seed in seeds] for key in found[seeds[0]]}


def show(name, found, theirs):
    truth, (low, high) = DESIGNS[name].sharp(1)[0], DESIGNS[name].sharp(levels_of(name)[1])
    lower, upper, lower_ci, upper_ci = (
        np.transpose(found[x]) for x in ("lower", "upper", "lower_ci", "upper_ci")
    )
    error, warned = np.mean(found["standard_error"]), np.array([bool(x) for x in found["warnings"]])
    covers = (lower_ci[0] <= truth) & (truth <= upper_ci[0])
    cells = [
        f"{np.mean(lower[0] - found['oracle']) / error:+.2f}",
        f"{covers.mean():.2f}",
        f"{error / np.mean(found['oracle_error']):.2f}",
        f"{np.mean(lower_ci[1] > low):.0%}",
        f"{np.mean(upper_ci[1] < high):.0%}",
        f"{np.mean(upper[1] - lower[1]) / (high - low):.3f}",
        f"{warned.mean():.0%}",
    ]
    if theirs:
        ends = np.transpose(theirs["interval"])
        cells.append(f"{np.mean((ends[0] <= truth) & (truth <= ends[1])):.2f}")
        cells.append(f"{np.mean(theirs['standard_error']) / np.mean(found['oracle_error']):.2f}")
    row(name, *cells)
    rmse = [
        np.sqrt(np.mean((x - at) ** 2))
        for x, at in ((lower[0], truth), (lower[1], low), (upper[1], high))
    ]
    holds = np.mean((lower_ci[1] <= low) & (high <= upper_ci[1]))
    widths = np.mean(upper_ci - lower_ci, axis=1).round(3)
    return (
        f"{name}: covers or warns {np.mean(covers | warned):.0%}; RMSE of the estimate and the "
        f"bounds {np.round(rmse, 3)}; interval widths {widths}; holds the sharp set {holds:.2f}; "
        f"{np.mean(found['seconds']):.1f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("designs", nargs="*", help=", ".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--file", type=Path, default=Path("build/coverage.jsonl"))
    arguments = parser.parse_args()
    arguments.file.parent.mkdir(exist_ok=True)
    seeds, details = range(arguments.first, arguments.first + arguments.samples), []
    measures = (
        "Bias / SE",
        "Coverage",
        "SE / oracle's",
        "Lower misses",
        "Upper misses",
        "Width / sharp",
        "Warned",
    )
    header(
        "Design",
        *measures,
        *([] if arguments.no_peer else ["DoubleML's coverage", "Its SE / oracle's"]),
    )
    for name in arguments.designs or DESIGNS:
        theirs = None if arguments.no_peer else results(arguments.file, peer, name, seeds)
        details.append(show(name, results(arguments.file, ours, name, seeds), theirs))
    print("", *details, sep="\n")
