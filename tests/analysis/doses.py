"""Designs with a continuous action, whose sharp bounds are known. None has a hidden confounder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr
from scipy.stats import norm, qmc

import kcmc_jax as kcmc

COVARIATES = ["x1", "x2", "x3", "x4"]


def reach(gamma):
    """How far LikelihoodRatio(gamma) can move the mean of a standard normal outcome."""
    return (gamma - 1 / gamma) * norm.pdf(norm.ppf(1 / (1 + gamma)))


@dataclass(frozen=True)
class DoseDesign:
    """Covariates x (4, n) are standard normal, and so is the outcome's noise, times `spread`."""

    dose: Callable  # of x and a generator
    mean: Callable  # of the dose and x
    spread: Callable
    policy: Callable  # the mean of a Gaussian policy, of x
    std: float

    def sample(self, seed, n=2000):
        rng = np.random.default_rng([seed, 15])
        x = rng.normal(size=(4, n))
        t = self.dose(x, rng)
        y = self.mean(t, x) + self.spread(t, x) * rng.normal(size=n)
        return dict(zip(COVARIATES, x, strict=True)) | {"t": t, "y": y, "goal": self.policy(x)}

    @property
    def gaussian(self):
        return kcmc.Gaussian("goal", self.std)

    @cached_property
    def _population(self):
        points = qmc.Sobol(5, seed=0).random_base2(16).T
        return norm.ppf(points[:4]), norm.ppf(points[4])

    def _bounds(self, t, gamma):
        x = self._population[0]
        return np.mean(self.mean(t, x)) + np.array([-1, 1]) * reach(gamma) * np.mean(
            self.spread(t, x)
        )

    def policy_bounds(self, gamma):
        x, z = self._population
        return self._bounds(self.policy(x) + self.std * z, gamma)

    def curve_bounds(self, doses, gamma):
        return np.transpose([self._bounds(dose, gamma) for dose in doses])

    def central_doses(self, count=25):
        """Evenly spaced over the central 80% of the doses, apart from a spike at 0."""
        t = self.sample(0, 200_000)["t"]
        return np.linspace(*np.quantile(t[t != 0], [0.1, 0.9]), count)


def _bent(x):
    return 0.6 * np.abs(x[0]) + 0.5 * np.tanh(x[1] * x[2]) - 0.5


DOSE_DESIGNS = {
    # A normal dose and a straight curve.
    "straight": DoseDesign(
        dose=lambda x, rng: 0.5 * x[0] + 0.3 * x[1] + rng.normal(size=x.shape[1]),
        mean=lambda t, x: t + x[0] + x[1] + 0.5 * x[2],
        spread=lambda t, x: 1.0,
        policy=lambda x: 0.4 + 0.4 * x[0],
        std=0.6,
    ),
    # A log-normal dose with a bent mean, and diminishing returns.
    "log_normal": DoseDesign(
        dose=lambda x, rng: np.exp(1 + 0.5 * _bent(x) + 0.5 * rng.normal(size=x.shape[1])),
        mean=lambda t, x: 3 * np.tanh(t / 2 - 1) + 2 * _bent(x) + x[3] * (1 + t / 5),
        spread=lambda t, x: 0.7 + 0.6 * expit(x[3] + t - 3),
        policy=lambda x: 3.2 + _bent(x),
        std=0.6,
    ),
    # Skewed noise of uneven spread about a wavy mean, and a wavy curve.
    "skewed": DoseDesign(
        dose=lambda x, rng: (
            0.5 * np.sin(2 * x[0])
            + 0.15 * x[1] ** 2
            + (0.8 + 0.4 * expit(2 * x[2])) * (rng.gamma(6, size=x.shape[1]) - 6) / 2.45
        ),
        mean=lambda t, x: np.sin(2 * t) + np.sin(2 * x[0]) + 0.5 * x[1] ** 2 + 0.3 * t * x[2],
        spread=lambda t, x: 1.0,
        policy=lambda x: 0.6 + 0.3 * np.sin(2 * x[0]),
        std=0.5,
    ),
    # A share in (0, 1), and a curve with a peak.
    "bounded": DoseDesign(
        dose=lambda x, rng: rng.beta(*5 * expit(np.multiply.outer([1, -1], _bent(x) - 0.4))),
        mean=lambda t, x: 2 * np.exp(-(((t - 0.4) / 0.2) ** 2)) + 2 * _bent(x) + x[3],
        spread=lambda t, x: 0.6 + 0.4 * ndtr(x[0]) + 0.5 * t,
        policy=lambda x: 0.45 + 0.05 * np.tanh(x[3]),
        std=0.1,
    ),
    # A third of the rows take no dose, and their outcome jumps.
    "spike": DoseDesign(
        dose=lambda x, rng: (
            (rng.random(x.shape[1]) < expit(0.8 + x[0]))
            * np.exp(1 + 0.2 * x[1] + 0.5 * rng.normal(size=x.shape[1]))
        ),
        mean=lambda t, x: 0.5 * t - 2 * (t == 0) + x[0] + x[1],
        spread=lambda t, x: 1.0,
        policy=lambda x: 3 + 0 * x[0],
        std=0.6,
    ),
}


def confounded(seed, n=2000, gamma=2.0):
    """A hidden binary cause changes the dose's density by at most `gamma`. The true curve is t.

    Given x the dose is normal. The hidden cause has the chance 1/(1 + Γ) overall, Γ times that at
    doses in the top 1/(1 + Γ) share and 1/Γ times it below, which balances out.
    """
    rng = np.random.default_rng([seed, 16])
    x, z = rng.normal(size=(4, n)), rng.normal(size=n)
    high = z > norm.ppf(gamma / (1 + gamma))
    hidden = rng.random(n) < np.where(high, gamma, 1 / gamma) / (1 + gamma)
    t = 0.3 * x[0] + z
    y = t + x[0] + 3 * (hidden - 1 / (1 + gamma)) + 0.5 * rng.normal(size=n)
    return dict(zip(COVARIATES, x, strict=True)) | {"t": t, "y": y}
