"""Designs with no hidden confounding and known nuisances. bench/coverage.py runs them in full."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import expit

NORMAL = stats.norm()


@dataclass(frozen=True)
class Design:
    """Y = mean(x, T) + spread(x, T)·noise, or with `noise=None` is 1 with chance mean(x, T).

    `draw(rng, n)` gives x with one row a covariate, and `seen` what the analyst has in its place.
    """

    n: int
    draw: Callable
    propensity: Callable
    mean: Callable
    spread: Callable = lambda x, t: 1.0
    noise: object = NORMAL
    seen: Callable = lambda x: x

    def sample(self, seed, n=None):
        """The table, its covariates' names, and AIPW's scores under the true nuisances."""
        rng = np.random.default_rng(seed)
        x = self.draw(rng, n or self.n)
        e, size = self.propensity(x), x.shape[1]
        t = (rng.random(size) < e).astype(int)
        mean = self.mean(x, t)
        if self.noise is None:
            y = (rng.random(size) < mean).astype(int)
        else:
            y = mean + self.spread(x, t) * self.noise.rvs(size, random_state=rng)
        oracle = self.mean(x, 1) - self.mean(x, 0) + (t / e - (1 - t) / (1 - e)) * (y - mean)
        covariates = {f"x{j}": column for j, column in enumerate(self.seen(x), start=1)}
        return covariates | {"t": t, "y": y, "e": e}, list(covariates), oracle

    @cache  # noqa: B019
    def sharp(self, gamma):
        """The ATE's sharp bounds under Tan's model, as means over 200,000 draws of x."""
        x = self.draw(np.random.default_rng(2**32), 200_000)
        e = self.propensity(x)
        treated, control = (self._bounds(x, t, p, gamma) for t, p in ((1, e), (0, 1 - e)))
        return treated[0] - control[1], treated[1] - control[0]

    def _bounds(self, x, t, p, gamma):
        mean, share = self.mean(x, t) + 0 * p, 1 / (1 + gamma)
        if self.noise is None:
            tails = np.maximum(1 - (1 - mean) / share, 0), np.minimum(mean / share, 1)
        else:
            low = self.noise.expect(ub=self.noise.ppf(share)) / share
            high = self.noise.expect(lb=self.noise.ppf(1 - share)) / share
            tails = [mean + self.spread(x, t) * tail for tail in (low, high)]
        return [np.mean(mean + (1 - p) * (1 - 1 / gamma) * (tail - mean)) for tail in tails]


def normal(d, correlation=0.0):
    """Correlation falls off as a power of the distance between two covariates."""

    def draw(rng, n):
        x = rng.normal(size=(d, n))
        for j in range(1, d):
            x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
        return x

    return draw


def uniform(d, low, high):
    return lambda rng, n: rng.uniform(low, high, (d, n))


def _u(x):
    return np.abs(x[0]) + 1.4 * np.tanh(x[1]) * np.tanh(x[2]) - 0.8


def _u_propensity(x):
    return 0.04 + 0.92 * expit(1.5 * _u(x))


def _wave(x):
    return np.sin(np.pi * x[0] * x[1])


def _decaying(x):
    return np.arange(1, len(x) + 1) ** -2.0 @ x


def _dgk_propensity(x):
    return expit(-x[0] - 0.5 * (x[1] > 0) - x[1] * x[2] / 2)


def _distorted(z):
    return [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]


# From the literature, or of the kind that broke a linear propensity.
KNOWN = {
    "u_shaped": Design(2000, normal(8), _u_propensity, lambda x, t: t + 2 * _u(x) + x[3]),
    "u_shaped_rate": Design(
        2000,
        normal(8),
        _u_propensity,
        lambda x, t: expit(2 * _u(x) + x[3] - 1 - 0.4 * t),
        noise=None,
    ),
    "nie_wager": Design(
        2000,
        uniform(6, 0, 1),
        lambda x: np.clip(_wave(x), 0.1, 0.9),
        lambda x, t: (
            _wave(x) + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2 + (t - 0.5) * (x[0] + x[1]) / 2
        ),
        lambda x, t: 0.5,
    ),
    "200_covariates": Design(
        1000,
        normal(200, 0.5),
        lambda x: expit(0.9 * _decaying(x)),
        lambda x, t: t / 2 + 2 * _decaying(x),
    ),
    "dgk_binary": Design(
        1000,
        uniform(5, -1, 1),
        _dgk_propensity,
        lambda x, t: expit(-x[0] / 2 - x[1] - x[1] * x[2] / 4),
        noise=None,
    ),
    "dgk_continuous": Design(
        1000,
        uniform(5, -1, 1),
        _dgk_propensity,
        lambda x, t: 2 * np.sign(x[0]) + x[1] + x[1] * x[2],
        lambda x, t: 1 + x[3] ** 2,
    ),
    "b_learner": Design(
        800,
        uniform(5, -2, 2),
        lambda x: expit(0.75 * x[0] + 0.5),
        lambda x, t: (2 * t - 1) * (x[0] + 1) - 2 * np.sin((4 * t - 2) * x[0]),
    ),
}

# No method is known to cover here, so a warning counts too.
HARD = {
    "kang_schafer": Design(
        1000,
        normal(4),
        lambda z: expit(-z[0] + z[1] / 2 - z[2] / 4 - z[3] / 10),
        lambda z, t: 210 + 27.4 * z[0] + 13.7 * (z[1] + z[2] + z[3]),
        seen=_distorted,
    ),
    "300_on_200": Design(
        200,
        normal(300),
        lambda x: expit((x[0] + x[1]) / np.sqrt(2)),
        lambda x, t: t + 1.5 * (x[0] + x[1]) / np.sqrt(2),
    ),
}


def _rule(x):
    return np.where(x[0] > 0, np.where(x[1] > 0.3, 1.0, -0.4), np.where(x[2] > -0.5, -1.0, 0.6))


def _radius(x):
    return np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2) - 1.6


# Further designs that the default learner was developed on.
TUNING = {
    "linear": Design(
        1000,
        normal(5),
        lambda x: expit(0.6 * x[0] - 0.4 * x[1]),
        lambda x, t: t + x[0] + x[1] + x[2] / 2,
    ),
    "log_normal": Design(
        2000,
        normal(5),
        lambda x: expit(0.6 * x[0] - 0.5 * x[1]),
        lambda x, t: t + x[0] - x[1] + x[2],
        seen=lambda x: np.exp(1.5 * x),
    ),
    "decision_tree": Design(
        2000, normal(6), lambda x: expit(1.2 * _rule(x)), lambda x, t: t + 1.5 * _rule(x) + x[3] / 2
    ),
    "radial": Design(
        2000,
        normal(6),
        lambda x: expit(1.2 * _radius(x)),
        lambda x, t: t + 2 * np.sin(1.5 * _radius(x)),
    ),
    "dense": Design(
        1000,
        normal(50),
        lambda x: expit(0.8 * x.sum(axis=0) / np.sqrt(50)),
        lambda x, t: t + 1.5 * x.sum(axis=0) / np.sqrt(50),
    ),
}


def _patients(rng, n):
    age, visits = rng.uniform(20, 90, n), rng.poisson(2, n)
    flags = rng.random((4, n)) < [[0.5], [0.3], [0.15], [0.05]]
    return np.vstack([age, visits, rng.gamma(2, 15, n), flags])


def _frailty(x):
    return (
        np.maximum(x[0] - 60, 0) / 20 + np.sqrt(x[1]) / 2 + x[3] * x[4] + x[5] * (x[0] > 50) - 1.1
    )


def _direction(x):
    return (x[0] + x[1] - x[2] + x[3]) / 2


def _season(x):
    return np.sin(4 * np.pi * x[0]) * (0.5 + x[1])


# Written before the learner was tuned, and run only once it was fixed.
UNSEEN = {
    "clinic": Design(
        3000,
        _patients,
        lambda x: expit(_frailty(x) - 0.5),
        lambda x, t: expit(1.2 * _frailty(x) + x[2] / 60 - 1.5 - 0.5 * t),
        noise=None,
    ),
    "costs": Design(
        2000,
        normal(10, 0.4),
        lambda x: expit(0.5 * x[0] + 0.4 * np.cos(2 * x[1]) - 0.3 * x[2] * (x[3] > 0)),
        lambda x, t: np.exp(0.4 * x[0] + 0.3 * np.cos(2 * x[1]) + 0.2 * x[4] + 0.25 * t),
        lambda x, t: np.exp(0.4 * x[0] + 0.3 * np.cos(2 * x[1]) + 0.2 * x[4] + 0.25 * t) / 2,
        noise=stats.gamma(2, loc=-np.sqrt(2), scale=1 / np.sqrt(2)),
    ),
    "oblique": Design(
        2000,
        normal(12),
        lambda x: 0.15 + 0.7 * expit(2 * (np.abs(_direction(x)) - 0.8)),
        lambda x, t: _direction(x) ** 2 / 2 + x[4] + t * (1 + x[5] / 2),
    ),
    "seasons": Design(
        1500,
        uniform(20, 0, 1),
        lambda x: expit(_season(x) + x[2] - 0.5),
        lambda x, t: _season(x) + 2 * x[2] * x[3] + t * x[1],
        noise=stats.t(5),
    ),
    "rare_treatment": Design(
        4000,
        normal(6, 0.3),
        lambda x: 0.03 + 0.4 * expit(np.maximum(x[0], x[1]) * 1.5 - 3),
        lambda x, t: 1.5 * np.maximum(x[0], x[1]) + np.tanh(x[2]) + t,
    ),
}

DESIGNS = KNOWN | HARD | TUNING | UNSEEN
