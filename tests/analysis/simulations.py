"""Simulations with a known truth. The tests run small forms of them, and bench/ the full ones."""

import warnings

import numpy as np
from scipy.special import expit, ndtri, softmax
from scipy.stats import norm

import kcmc_jax as kcmc
from kcmc_jax.datasets import BinaryDesign, ContinuousDesign

PAPER = BinaryDesign()
# How far Tan(2) can move the mean of a standard normal, on the share of rows that is not seen.
REACH = (2 - 1 / 2) * norm.pdf(ndtri(1 / 3))
SIDES = np.array([-1, 1])
# Two standard normal covariates, as equally likely points.
GRID = ndtri((np.indices((400, 400)).reshape(2, -1) + 0.5) / 400)


class UnevenDesign:
    """Y = mean(X, T) + spread(X, T)·N(0, 1), on five standard normal covariates."""

    covariates = ("x1", "x2", "x3", "x4", "x5")

    def __init__(self, mean, spread):
        self.mean, self.spread = mean, spread

    def sample(self, n, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(5, n))
        p = expit(0.5 * x[0] - 0.5 * x[1])
        t = (rng.random(n) < p).astype(int)
        y = self.mean(x, t) + self.spread(x, t) * rng.normal(size=n)
        columns = dict(zip(self.covariates, x, strict=True))
        return columns | {"treatment": t, "outcome": y, "propensity": p}


class PaperDesign(UnevenDesign):
    """The paper's design, with its mean and spread spelled out."""

    def __init__(self):
        slopes = np.array([[0, 0.5, -0.5, 0, 0], [-1.5, 1.5, -2, 1, 0.5]])
        super().__init__(lambda x, t: (2.5, 0.5)[t] + slopes[t] @ x, lambda x, t: 1.0)

    def sample(self, n, seed):
        return PAPER.sample(n, seed)


def oracle_width(design, data, sizes, gamma=2.0):
    """The width that the true quantiles give on this sample; its expectation is the sharp width.

    `sizes` holds |π| for each arm. Subtracting this takes most of the noise out of a mean width.
    """
    x, terms = np.array([data[name] for name in design.covariates]), 0
    taus = 1 / (1 + gamma), gamma / (1 + gamma)
    for t, p in enumerate([1 - data["propensity"], data["propensity"]]):
        spread = design.spread(x, t)
        z = (data["outcome"] - design.mean(x, t)) / spread
        pinball = sum((z - ndtri(tau)) * (tau - (z < ndtri(tau))) for tau in taus)
        expected = 2 * norm.pdf(ndtri(taus[0]))
        term = np.where(data["treatment"] == t, (pinball - expected) * (1 - p) / p, expected)
        terms += sizes[t] * spread * (gamma - 1 / gamma) * term
    return terms.mean()


UNEVEN = {
    "steps": UnevenDesign(
        lambda x, t: 2.0 * (x[0] > 0) - 1.5 * (x[1] > 0.5) + t * (1 + (x[2] > 0)),
        lambda x, t: 0.5 + 1.0 * (x[3] > 0),
    ),
    "waves": UnevenDesign(
        lambda x, t: 1.5 * np.sin(2 * x[0]) + 0.5 * x[1] ** 2 + t * (1 + x[2]),
        lambda x, t: np.exp(0.4 * x[0]) + 0.2 * t,
    ),
    "products": UnevenDesign(
        lambda x, t: x[0] * x[1] + np.abs(x[2]) + t * (1 + x[0]),
        lambda x, t: 0.5 + 0.6 * np.abs(x[1]),
    ),
}


def run(data, covariates, **options):
    # Among thousands of samples, a few rightly warn of poor overlap.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return kcmc.analyze(data, "outcome", "treatment", covariates, progress=False, **options)


def excess_widths(design, n, seeds, against_coin=False):
    """Each sample's width at Gamma = 2 above the oracle's, as a share of the sharp width."""
    widths = []
    for seed in seeds:
        data, policy, sizes = design.sample(n, seed), kcmc.ATE(), (1, 1)
        if against_coin:
            coin = kcmc.Discrete({0: 0.5, 1: 0.5})
            policy = kcmc.Discrete({0: 1 - data["policy"], 1: data["policy"]}) - coin
            sizes = [np.abs(data["policy"] - 0.5)] * 2
        options = {"policy": policy, "model": kcmc.Tan(2), "propensity": "propensity"}
        report = run(data, design.covariates, **options)
        widths.append([report.upper[0] - report.lower[0], oracle_width(design, data, sizes)])
    ours, oracle = np.transpose(widths)
    return (ours - oracle) / oracle.mean()


def survey(seed, n=1_000):
    """The ATT from a sample that favours high outcomes, in clusters of five that share noise."""
    rng, cluster = np.random.default_rng(seed), np.arange(2 * n) // 5
    x, shared = rng.normal(size=(2, 2 * n)), rng.normal(size=(2, 2 * n))
    t = (rng.random(2 * n) < expit(0.6 * x[0])).astype(int)
    noise = (shared[t, cluster] + rng.normal(size=2 * n)) / np.sqrt(2)
    y = x[0] + x[1] + t * (1 + x[0]) + noise
    chance = np.where(y > 0.5, 0.65, 0.25)
    data = {"x1": x[0], "x2": x[1], "treatment": t, "outcome": y, "w": 1 / chance, "id": cluster}
    kept = rng.random(2 * n) < chance
    options = {"policy": kcmc.ATT(), "sample_weight": "w", "cluster": "id"}
    truth = np.average(1 + GRID[0], weights=expit(0.6 * GRID[0]))
    return {name: column[kept] for name, column in data.items()}, options, truth + SIDES * REACH


def three_arms(seed, n=1_000):
    """Two of three arms compared within a subgroup."""

    def chances(x):
        return softmax([0 * x[0], 0.5 * x[0], 0.5 * x[1]], axis=0)

    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, n))
    t = (rng.random(n) > chances(x).cumsum(axis=0)).sum(axis=0)
    y = x[0] - x[1] + t * x[0] + rng.normal(size=n)
    options = {"policy": kcmc.ATE(treated=2, control=0), "subgroup": x[0] > 0}
    inside = GRID[:, GRID[0] > 0]
    reach = REACH * np.mean(1 + chances(inside)[1])
    data = {"x1": x[0], "x2": x[1], "treatment": t, "outcome": y}
    return data, options, 2 * inside[0].mean() + SIDES * reach


def rate(seed, n=1_000):
    """A 0/1 outcome. Among the rows that are not seen, its rate and its complement move by Γ."""

    def chances(x):
        return expit(0.6 * x[0]), expit(x[0] + x[1] - 0.5)

    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, n))
    t, y = (rng.random((2, n)) < chances(x)).astype(int)
    p, mean = chances(GRID)
    unseen = np.maximum(mean / 2, 2 * mean - 1), np.minimum(2 * mean, (1 + mean) / 2)
    sharp = np.mean(p * mean + (1 - p) * np.array(unseen), axis=1)
    return {"x1": x[0], "x2": x[1], "treatment": t, "outcome": y}, {"policy": kcmc.Always(1)}, sharp


def divergence(seed, n=1_000):
    """The ATE under KL(0.02), whose reach is √(2·budget·E(π/p)²) for standard normal noise."""
    data = UnevenDesign(lambda x, t: x[0] + t * (1 + x[1]), lambda x, t: 1.0).sample(n, seed)
    p = expit(0.5 * GRID[0] - 0.5 * GRID[1])
    reach = np.sqrt(0.04 * np.mean(1 / p + 1 / (1 - p)))
    return data, {"model": kcmc.KL(0.02)}, 1 + SIDES * reach


def dose(seed, n=1_000):
    """A continuous action with a given density, under LikelihoodRatio(2)."""
    x1, x2, spread, noise = np.random.default_rng(seed).normal(size=(4, n))
    t = x1 / 2 + spread
    data = {"x1": x1, "x2": x2, "treatment": t, "outcome": t + x1 + noise}
    options = {"policy": kcmc.Gaussian(x1 / 2 + 0.3, 0.7), "logging_prob": norm.pdf(spread)}
    return data, options | {"model": kcmc.LikelihoodRatio(2)}, 0.3 + SIDES * REACH


def far_dose(seed, n=1_000):
    """The paper's continuous design, in which π/p has infinite variance."""
    design = ContinuousDesign()
    data = design.sample(n, seed)
    policy = kcmc.Gaussian("policy_mean", design.policy_std)
    options = {"policy": policy, "logging_prob": "logging_prob", "model": kcmc.LikelihoodRatio(2)}
    return data, options, design.sharp_bounds(2)
