"""Simulations in which the true value of any policy is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit
from scipy.stats import norm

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


@dataclass(frozen=True)
class Budgeted:
    """A design whose first arm is free, and a cap that its best policy would pass."""

    design: Unconfounded
    cost: dict  # for some arms, a number or the column "price"
    cap: float

    def sample(self, rows, seed):
        return with_price(self.design.sample(rows, seed))

    def outcome(self, policy):
        """The true mean cost of a policy, and its gain over the free arm as a share of the best."""
        table = with_price(FRESH)
        x = matrix(table)
        means = self.design.means(x)
        gains = means - means[:, :1]
        costs = np.zeros_like(gains)
        for arm, cost in self.cost.items():
            costs[:, arm] = table.get(cost, cost)
        chances = np.where(
            policy.defers(table)[:, None], self.design.chances(x), policy.predict_proba(table)
        )
        # By duality, the best gain is the least over all prices of what is gained net of them.
        best = minimize_scalar(
            lambda price: (gains - price * costs).max(axis=1).mean() + price * self.cap,
            bounds=(0, 20),
        )
        return (chances * costs).sum(axis=1).mean(), (chances * gains).sum(axis=1).mean() / best.fun


def with_price(table):
    return table | {"price": np.where(table["x2"] > 0, 2.0, 1.0)}


def _steps(x):
    return np.select([(x[:, 0] > 0) & (x[:, 1] > 0), x[:, 0] > 0], [2.0, 1.0], -0.5)


def _three_arms(x):
    return np.column_stack([0 * x[:, 0], 1 + x[:, 0] / 2, 1 + 1.5 * x[:, 0]]) + x[:, [2]]


GRADED = Unconfounded(two_arms(lambda x: 1 + x[:, 0]), leaning)
BUDGETS = {
    "a graded effect": Budgeted(GRADED, {1: 1}, 0.2),
    "an effect in steps": Budgeted(Unconfounded(two_arms(_steps), leaning), {1: 1}, 0.35),
    "a cost by row": Budgeted(GRADED, {1: "price"}, 0.4),
    "three arms": Budgeted(
        Unconfounded(_three_arms, lambda x: np.full((len(x), 3), 1 / 3)), {1: 1, 2: 2}, 0.8
    ),
}


def worst_case_shift(gamma):
    """How far Tan's model moves an average effect, where the noise is standard normal."""
    return (gamma - 1 / gamma) * norm.pdf(norm.ppf(1 / (1 + gamma)))


def graded_gains(share, gamma, level=1.0):
    """The sharp bounds on the gain from the top share by x1, where the effect is level + x1."""
    gain = level * share + norm.pdf(norm.ppf(share))
    return gain - share * worst_case_shift(gamma), gain + share * worst_case_shift(gamma)


_GRADES = np.array([0.1, 0.3, 0.4, 0.2])  # the share of each of four grades, from the highest
_RISKS = np.array([[0.03, 0.12], [0.03, 0.06], [0.02, 0.02], [0.04, 0.01]])


def rare_events(rows, seed):
    """A trial in clusters of five with a rare outcome, whose effect goes by a grade."""
    rng = np.random.default_rng(seed)
    rank = np.repeat(rng.choice(4, rows // 5, p=_GRADES), 5)
    t = rng.integers(2, size=rows)
    y = 1.0 * (rng.random(rows) < _RISKS[rank, t])
    return {
        "y": y,
        "t": t,
        "x1": 3 - rank,
        "x2": rng.normal(size=rows),
        "site": np.arange(rows) // 5,
    }


def rare_gains(share, gamma):
    """The sharp bounds for that trial. So small a risk is moved by the whole factor Γ."""
    low, high = _RISKS * (1 + 1 / gamma) / 2, _RISKS * (1 + gamma) / 2
    effects = low[:, 1] - high[:, 0], high[:, 1] - low[:, 0]
    ends = np.r_[0, _GRADES.cumsum()]
    return tuple(np.interp(share, ends, np.r_[0, (_GRADES * x).cumsum()]) for x in effects)
