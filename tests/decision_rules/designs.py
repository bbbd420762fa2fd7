"""Simulations in which the true value of any policy is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
ROLES = "y", "t", COVARIATES
_DIRECTIONS = np.random.default_rng(5).normal(size=(10, 2))


@dataclass(frozen=True)
class Unconfounded:
    """Five normal covariates, and an outcome with standard normal noise."""

    means: Callable  # from x to each arm's mean outcome
    chances: Callable  # from x to each arm's propensity
    hidden: tuple = ()  # a network that can hold the best policy

    def sample(self, rows, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(rows, 5))
        t = (rng.random((rows, 1)) > self.chances(x).cumsum(axis=1)[:, :-1]).sum(axis=1)
        y = self.means(x)[np.arange(rows), t] + rng.normal(size=rows)
        return {"y": y, "t": t, **dict(zip(COVARIATES, x.T, strict=True))}

    def regret(self, chances_on):
        """How far a function from a table to the arms' chances falls short of the best policy."""
        means = self.means(matrix(FRESH))
        return np.mean(means.max(axis=1) - (chances_on(FRESH) * means).sum(axis=1))


def matrix(table):
    return np.column_stack([table[name] for name in COVARIATES])


def two_arms(effect):
    return lambda x: x[:, [2]] + np.outer(effect(x), [0, 1])


def leaning(x):
    treated = expit(x[:, 0] / 2)
    return np.column_stack([1 - treated, treated])


LINEAR = Unconfounded(two_arms(lambda x: x[:, 0] - x[:, 1] / 2), leaning)
CHECKERED = Unconfounded(two_arms(lambda x: np.sign(x[:, 0] * x[:, 1])), leaning, (16,))
TEN_ARMS = Unconfounded(
    lambda x: np.sin(1.5 * x[:, :2] @ _DIRECTIONS.T + np.arange(10)),
    lambda x: np.full((len(x), 10), 0.1),
    (16,),
)
FRESH = LINEAR.sample(50_000, seed=2**31)


def informed_practice(rows, seed):
    """Those who decide see whom it helps, which makes Γ = 3.

    Practice is worth 0.4, a fair coin 0.15, and treating everyone 0.3.
    """
    rng = np.random.default_rng(seed)
    helped = rng.random(rows) < 0.5
    t = (rng.random(rows) < np.where(helped, 0.75, 0.25)).astype(int)
    x = rng.normal(size=rows)
    y = t * np.where(helped, 1.3, -0.7) + 0.3 * x + 0.3 * rng.normal(size=rows)
    return {"y": y, "t": t, "x": x}
