"""Ten policies whose sharp bounds are known. bench/compare.py runs them in full."""

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import norm

import kcmc_jax as kcmc
from tests.analysis.simulations import GRID

# The chance of treatment under each rule, from two covariates.
RULES = {
    "all": lambda a, b: np.ones_like(a),
    "none": lambda a, b: np.zeros_like(a),
    "a coin": lambda a, b: np.full_like(a, 0.5),
    "top quarter": lambda a, b: 1.0 * (a > ndtri(0.75)),
    "top half": lambda a, b: 1.0 * (a > 0),
    "top three quarters": lambda a, b: 1.0 * (a > ndtri(0.25)),
    "bottom half": lambda a, b: 1.0 * (a < 0),
    "by the second": lambda a, b: 1.0 * (b > 0),
    "by both": lambda a, b: 1.0 * ((a > 0) & (b < 0)),
    "graded": lambda a, b: expit(2 * a + b),
}


def policies_on(first, second):
    chances = {name: rule(np.asarray(first), np.asarray(second)) for name, rule in RULES.items()}
    return {name: kcmc.Discrete({0: 1 - x, 1: x}) for name, x in chances.items()}


def sharp_bounds(name, gamma, against_logged=False):
    """Those of a rule's value on `two_arms`, or of its gain over practice, under Tan(gamma)."""
    x1, x2 = GRID
    chance, p = RULES[name](x1, x2), expit(0.6 * x1 - 0.3 * x2)
    effect = 1 + x1 / 2
    value = np.mean((chance - p) * effect) if against_logged else 2 + np.mean(chance * effect)
    unseen = np.mean(chance * (1 - p) + (1 - chance) * p)
    reach = unseen * (gamma - 1 / gamma) * norm.pdf(ndtri(1 / (1 + gamma)))
    return value - reach, value + reach


def all_cover(found, against_logged):
    """Whether every interval, at every level, holds its sharp bounds."""
    return all(
        entry.lower_ci[k] <= low and high <= entry.upper_ci[k]
        for name, entry in found.items()
        for k, gamma in enumerate(entry.levels)
        for low, high in [sharp_bounds(name, gamma, against_logged)]
    )
