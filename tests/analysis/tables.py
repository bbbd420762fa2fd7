"""Tables and calls that the tests share. All have one length, so they share compiled code."""

import warnings

import numpy as np
from scipy.special import expit, softmax

import kcmc_jax as kcmc

N = 600
COVARIATES = ["x1", "x2"]


def two_arms(seed=0, n=N):
    """Good overlap, a linear outcome with N(0, 1) noise, and an effect of 1 + x1/2."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    p = expit(0.6 * x1 - 0.3 * x2)
    t = (rng.random(n) < p).astype(int)
    y = 2 + x1 + x2 + t * (1 + x1 / 2) + rng.normal(size=n)
    return {"y": y, "t": t, "x1": x1, "x2": x2, "p": p, "taken": np.where(t, p, 1 - p)}


def three_arms(seed=0, n=N):
    """The table and the propensities. The arms "a", "b" and "c" add 0, 1 and 3."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    chances = softmax(np.column_stack([0 * x1, 0.5 * x1, 0.5 * x2]), axis=1)
    arm = (rng.random(n)[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    y = x1 - x2 + np.array([0, 1, 3])[arm] + rng.normal(size=n)
    return {"y": y, "t": np.array(list("abc"))[arm], "x1": x1, "x2": x2}, chances


def doses(seed=0, n=N):
    """A continuous action t ~ N(x1/2, 1) that adds itself to the outcome."""
    rng = np.random.default_rng(seed)
    x1, x2, noise = rng.normal(size=(3, n))
    t, density = x1 / 2 + noise, np.exp(-(noise**2) / 2) / np.sqrt(2 * np.pi)
    return {"y": t + x1 + rng.normal(size=n), "t": t, "x1": x1, "x2": x2, "density": density}


def run(data, covariates=COVARIATES, **options):
    """`analyze` with its own defaults, at one level."""
    options = {"model": kcmc.Tan(2), "progress": False} | options
    return kcmc.analyze(data, "y", "t", covariates, **options)


def quick(data, covariates=COVARIATES, **options):
    """The cheapest analysis in which every covariate still counts."""
    return run(data, covariates, **{"estimator": "normalized", "features": kcmc.Linear()} | options)


def unwarned(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return call(*arguments, **options)


def ends(report):
    return np.concatenate([report.lower_ci, report.lower, report.upper, report.upper_ci])


def assert_same(report, other, tolerance=1e-6):
    np.testing.assert_allclose(
        [report.estimate, report.standard_error, *ends(report)],
        [other.estimate, other.standard_error, *ends(other)],
        atol=tolerance,
        rtol=0,
    )


def changed(values, row, value):
    values = np.array(values, dtype=float if isinstance(value, float) else object)
    values[row] = value
    return values


def codes_of(result):
    return {warning.code for warning in result.warnings}


def warning_of(result, code):
    return next(warning for warning in result.warnings if warning.code == code)
