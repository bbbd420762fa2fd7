"""Clean tables of many kinds, and the checks' verdict on a table without any fit."""

import numpy as np
from scipy.special import expit

import kcmc_jax as kcmc
from kcmc_jax.analysis.question import Question, sample_for
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.tables.table import Table

OUTCOMES = {
    "normal": lambda rng, y: y,
    "ordinal": lambda rng, y: np.clip(np.round(y / 1.5 + 3), 1, 5),
    "counts": lambda rng, y: rng.poisson(np.exp(y / 2)),
    "binary": lambda rng, y: 1 * (y > 0.5),
    "rare": lambda rng, y: 1 * (y > np.quantile(y, 0.98)),
    "zero-inflated": lambda rng, y: (y > 0.5) * (50 + rng.lognormal(3, 1, len(y))),
    "log-normal": lambda rng, y: np.exp(y),
    "rounded": lambda rng, y: np.round(y + rng.integers(8), rng.integers(2)),
    "top-coded": lambda rng, y: np.minimum(np.exp(y), np.quantile(np.exp(y), 0.9)).round(1),
}
COVARIATES = {
    "continuous": lambda rng, n: {"x": rng.normal(size=n), "z": rng.normal(size=n)},
    "few": lambda rng, n: {"x": rng.integers(2, size=n), "z": rng.integers(4, size=n)},
    "discrete": lambda rng, n: {
        "x": rng.integers(18, 78, n),
        "z": rng.poisson(2, n),
        "sex": rng.integers(2, size=n),
        "region": rng.choice(list("abcde"), n),
    },
    "mixed": lambda rng, n: {
        "x": rng.normal(45, 12, n).round(),
        "z": rng.normal(size=n).round(1),
        "income": (rng.random(n) < 0.6) * rng.lognormal(9, 1, n).round(-2),
        "visits": rng.negative_binomial(1, 0.1, n),
        "flag": rng.random(n) < 0.03,
    },
}
DESIGNS = ("plain", "weights", "whole weights", "clusters", "subgroup", "sorted", "dose", "arms")


def people(n=2000, seed=0, covariates="continuous", outcome="normal"):
    """The propensity is s(0.7x - 0.3z) and y = t + x + z/2 + noise, in standard x and z."""
    rng = np.random.default_rng(seed)
    table = COVARIATES[covariates](rng, n)
    x, z = ((table[name] - table[name].mean()) / table[name].std() for name in "xz")
    t = 1 * (rng.random(n) < expit(0.7 * x - 0.3 * z))
    return table | {"t": t, "y": OUTCOMES[outcome](rng, t + x + z / 2 + rng.normal(size=n))}


def clean_case(n, seed, covariates, outcome, design):
    """A table with nothing wrong, and the options that go with it."""
    table = people(n, seed, covariates, outcome)
    rng = np.random.default_rng([seed, 1])
    x, z = ((table[name] - table[name].mean()) / table[name].std() for name in "xz")
    options = {}
    if design == "weights":
        options["sample_weight"] = rng.lognormal(x / 3, 0.5)
    elif design == "whole weights":
        options["sample_weight"] = rng.integers(1, 30, n)
    elif design == "clusters":
        options["cluster"] = rng.integers(n // 4, size=n)
        table = take(table, options["cluster"])
        mean = (table["t"] + x[options["cluster"]]) + rng.normal(size=n)[options["cluster"]]
        table["y"] = OUTCOMES[outcome](rng, mean + rng.normal(size=n))
    elif design == "subgroup":
        options["subgroup"] = x + z / 2 >= np.quantile(x + z / 2, rng.uniform(0.1, 0.7))
    elif design == "sorted":
        table = take(table, np.lexsort((table["y"], table["t"])))
    elif design == "dose":
        table["t"] = (x + rng.normal(size=n)).round(rng.choice([1, 9]))
        options["policy"] = kcmc.Gaussian(np.round(x + z**2 / 4, 2), 1.0)
    elif design == "arms":
        table["t"] = table["t"] + 2 * rng.integers(3, size=n)
        treats = 1.0 * (x + z > 0)
        options["policy"] = kcmc.Discrete({1: treats, 2: 1 - treats})
    return table, options


def take(table, rows):
    return {name: np.asarray(column)[rows] for name, column in table.items()}


def doubts(table, covariates=None, *, policy=None, subgroup=None, y="y", t="t", **roles):
    """What a question is warned of before anything is fitted."""
    if covariates is None:
        covariates = [name for name in table if name not in (y, t)]
    intake = Intake(Table(table), Roles(treatment=t, covariates=covariates, **roles))
    policy = policy or kcmc.ATE()
    sample = sample_for(intake, y, subgroup, policy, None, Settings())
    return Question.checked(sample, policy, None, Settings()).sample.data.warnings


def codes(table, covariates=None, **options):
    return [doubt.code for doubt in doubts(table, covariates, **options)]
