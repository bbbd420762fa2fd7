"""Designs with closed forms for ratios, groups, dropout and conditional bounds.

bench/questions.py runs them in full.
"""

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import norm

from tests.analysis.simulations import GRID

CUTS = ndtri([0.2, 0.4, 0.6, 0.8])


def reach(gamma):
    """How far Tan's model can move the mean of a standard normal, on the rows that are not seen."""
    return (gamma - 1 / gamma) * norm.pdf(ndtri(1 / (1 + np.asarray(gamma))))


def propensity(x):
    return expit(0.6 * x[0] - 0.3 * x[1])


def rate(x, t):
    return expit(0.7 * x[0] + 0.5 * x[1] - 0.8 + 0.6 * t)


def staying(x, t):
    return expit(1.2 + 0.5 * x[0] - 0.5 * t)


def sample(seed, n=2000):
    """`y` has the effect 1 + x1/2 and unit noise, `event` is 0 or 1, and `seen` has gaps."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, n))
    t = (rng.random(n) < propensity(x)).astype(int)
    y = x[0] + x[1] + t * (1 + x[0] / 2) + rng.normal(size=n)
    event, stays = rng.random((2, n)) < [rate(x, t), staying(x, t)]
    columns = {"y": y, "event": event.astype(int), "seen": np.where(stays, y, np.nan)}
    return {"x1": x[0], "x2": x[1], "t": t, "fifth": np.digitize(x[0], CUTS)} | columns


def rate_bounds(t, gamma):
    p, mean = propensity(GRID) if t else 1 - propensity(GRID), rate(GRID, t)
    unseen = (
        np.maximum(mean / gamma, 1 - gamma * (1 - mean)),
        np.minimum(gamma * mean, 1 - (1 - mean) / gamma),
    )
    return np.mean(p * mean + (1 - p) * np.array(unseen), axis=1)


def risk_ratio_bounds(gamma):
    return rate_bounds(1, gamma) / rate_bounds(0, gamma)[::-1]


def odds_ratio_bounds(gamma):
    treated, control = (rate_bounds(t, gamma) / (1 - rate_bounds(t, gamma)) for t in (1, 0))
    return treated / control[::-1]


def effect_bounds(gamma, weights=None):
    """The bounds on a weighted mean effect, of shape (2,) or (2, levels)."""
    effect = np.average(1 + GRID[0] / 2, weights=weights)
    return np.array([effect - reach(gamma), effect + reach(gamma)])


def atc_bounds(gamma):
    return effect_bounds(gamma, 1 - propensity(GRID))


def fifth_bounds(fifth, gamma):
    return effect_bounds(gamma, np.digitize(GRID[0], CUTS) == fifth)


def dropout_bounds(gamma):
    """Each arm's outcome is unseen on the rows that took the other or left."""
    seen = propensity(GRID) * staying(GRID, 1) + (1 - propensity(GRID)) * staying(GRID, 0)
    return 1 + np.array([-1, 1]) * reach(gamma) * np.mean(2 - seen)


def informative_dropout(seed, gamma=3.0, n=2000):
    """A randomised treatment of effect 1. A hidden 0/1 cause adds 3 to the outcome, and in the
    treated arm moves the odds of being in it and staying by up to Γ, either way."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, n))
    t, hidden = rng.integers(2, size=(2, n))
    # With the chances 0.5·a and 0.5 of being treated and staying, the mean is p = (1 + a)/4.
    # The odds of the smaller are those of p over Γ where a solves this quadratic.
    a = min(np.roots([gamma - 1, -(3 * gamma - 1), 2]))
    stays = rng.random(n) < np.where(t & (1 - hidden), a, 1)
    return {"x1": x, "t": t, "y": np.where(stays, t + x + 3 * hidden + noise, np.nan)}


def b_learner_bounds(x1):
    """The conditional bounds of the design `b_learner` at Γ = e."""
    effect = 2 * x1 + 2 - 4 * np.sin(2 * x1)
    return effect - reach(np.e), effect + reach(np.e)
