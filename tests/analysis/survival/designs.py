"""Censored studies whose risks are known at every x, and so have known sharp bounds."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import qmc

import kcmc_jax as kcmc

COVARIATES = ["x1", "x2", "x3", "x4"]
HORIZON = 5
DEATH = kcmc.TimeToEvent("time", "status", cause=1)
OUTCOMES = {"risk": DEATH.risk(HORIZON), "restricted mean": DEATH.restricted_mean(HORIZON)}
UNCENSORED = {"risk": "had_event", "restricted mean": "lived"}


def no_hazard(x, arm, time):
    return 0 * x[0]


@dataclass(frozen=True)
class Design:
    """Hazards are functions of x, the arm and the time, and are held between the `breaks`."""

    log_odds: Callable
    hazard: Callable
    censoring: Callable
    competing: Callable = no_hazard
    breaks: tuple = (0.0,)

    def sample(self, seed, n=2000):
        """`had_event` and `lived` are the two outcomes as they would be without censoring."""
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(len(COVARIATES), n))
        arm = 1 * (rng.random(n) < expit(self.log_odds(x)))
        return dict(zip(COVARIATES, x, strict=True)) | self.follow(rng, x, arm)

    def follow(self, rng, x, arm):
        hazards = self.censoring, self.hazard, self.competing
        times = np.array([self._draw(rng, hazard, x, arm) for hazard in hazards])
        event = np.where(times[1] < times[2], times[1], np.inf)
        return {
            "t": arm,
            "time": times.min(axis=0),
            "status": times.argmin(axis=0),
            "had_event": 1 * (event <= HORIZON),
            "lived": np.minimum(event, HORIZON),
        }

    def risks(self, x, arm, times):
        """The cumulative incidence (times, n) at rising times."""
        grid = np.union1d(self.breaks, times)
        risk = [0 * x[0]]
        free = 1.0
        for start, length in zip(grid, np.diff(grid), strict=False):
            since = max(time for time in self.breaks if time <= start)
            own = self.hazard(x, arm, since)
            total = own + self.competing(x, arm, since)
            risk.append(risk[-1] - free * own / total * np.expm1(-total * length))
            free = free * np.exp(-total * length)
        return np.array(risk)[np.searchsorted(grid, times)]

    @cached_property
    def population(self):
        return ndtri(qmc.Sobol(len(COVARIATES), seed=0).random(2**14)).T

    def risk_bounds(self, arm, times, gamma):
        """Tan's sharp lower and upper bounds on an arm's risk at each time."""
        x = self.population
        p = expit((2 * arm - 1) * self.log_odds(x))
        risk = self.risks(x, arm, times)
        lowest = np.maximum(risk / gamma, 1 - gamma * (1 - risk))
        highest = np.minimum(gamma * risk, 1 - (1 - risk) / gamma)
        return np.mean(p * risk + (1 - p) * np.array([lowest, highest]), axis=-1)

    def mean_bounds(self, outcome, arm, gamma):
        if outcome == "risk":
            return self.risk_bounds(arm, [HORIZON], gamma)[:, 0]
        middles = HORIZON * (np.arange(100) + 0.5) / 100
        return HORIZON * (1 - self.risk_bounds(arm, middles, gamma).mean(axis=1))[::-1]

    def effect_bounds(self, outcome, gamma):
        return self.mean_bounds(outcome, 1, gamma) - self.mean_bounds(outcome, 0, gamma)[::-1]

    def _draw(self, rng, hazard, x, arm):
        left = rng.exponential(size=len(arm))
        time = np.zeros(len(arm))
        for start, length in zip(self.breaks, np.diff([*self.breaks, np.inf]), strict=True):
            rate = np.maximum(hazard(x, arm, start), 1e-12)
            spent = np.minimum(left / rate, length)
            time += spent
            left = np.where(spent < length, 0, left - rate * spent)
        return time


PROPORTIONAL = Design(
    log_odds=lambda x: 0.7 * x[0] - 0.3 * x[1],
    hazard=lambda x, arm, time: 0.1 * np.exp(0.6 * x[0] + 0.3 * x[1] - 0.4 * arm),
    censoring=lambda x, arm, time: 0.1 * np.exp(0.8 * arm + 0.5 * x[0]),
)
DESIGNS = {
    "proportional": PROPORTIONAL,
    # The arm harms early and helps late, and the main confounder's effect changes its sign.
    "crossing": Design(
        log_odds=lambda x: 0.8 * x[0] + 0.3 * x[2],
        hazard=lambda x, arm, time: (
            0.12 * np.exp(arm * (0.9 - 0.5 * time) + (0.9 - 0.35 * time) * x[0] + 0.3 * x[2])
        ),
        censoring=lambda x, arm, time: 0.04 * (1 + time / 2) * np.exp(0.5 * x[0] - 0.4 * arm),
        breaks=tuple(np.arange(0, 6, 0.25)),
    ),
    "nonlinear": Design(
        log_odds=lambda x: 1.2 * np.abs(x[0]) - 1 + 0.5 * np.tanh(x[1] * x[2]),
        hazard=lambda x, arm, time: (
            0.05 * np.exp(0.9 * np.abs(x[0]) + 0.6 * np.tanh(x[1] * x[2]) - 0.5 * arm * (x[3] > 0))
        ),
        censoring=lambda x, arm, time: 0.05 * np.exp(0.6 * np.abs(x[0]) + 0.4 * arm * x[1]),
    ),
    "competing": Design(
        log_odds=lambda x: 0.6 * x[0] + 0.4 * x[1],
        hazard=lambda x, arm, time: 0.09 * np.exp(0.7 * x[0] - 0.3 * arm),
        competing=lambda x, arm, time: 0.03 * (1 + time) * np.exp(0.7 * x[1] + 0.4 * arm),
        censoring=lambda x, arm, time: 0.08 * np.exp(0.4 * x[0] + 0.3 * x[1] + 0.3 * arm),
        breaks=tuple(np.arange(0, 6, 0.5)),
    ),
}


@dataclass(frozen=True)
class Confounded:
    """A frailty that is not recorded multiplies the odds of treatment by `gamma` or its inverse."""

    gamma: float = 2.0

    def sample(self, seed, n=2000):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(len(COVARIATES), n))
        frailty = np.where(rng.random(n) < self._frail_share(x), 1, -1)
        arm = 1 * (rng.random(n) < self._propensity(x, frailty))
        return dict(zip(COVARIATES, x, strict=True)) | self._given(frailty).follow(rng, x, arm)

    def survival(self, arm, times):
        x = PROPORTIONAL.population
        frail, hardy = (self._given(frailty).risks(x, arm, times) for frailty in (1, -1))
        return 1 - np.mean(hardy + self._frail_share(x) * (frail - hardy), axis=1)

    def _propensity(self, x, frailty):
        return expit(PROPORTIONAL.log_odds(x) + frailty * np.log(self.gamma))

    def _frail_share(self, x):
        """The share at which the two kinds' propensities average to the recorded one."""
        low, recorded, high = (self._propensity(x, frailty) for frailty in (-1, 0, 1))
        return (recorded - low) / (high - low)

    def _given(self, frailty):
        def hazard(x, arm, time):
            return PROPORTIONAL.hazard(x, arm, time) * np.exp(1.2 * frailty)

        return replace(PROPORTIONAL, hazard=hazard)


def fitted(function, table, outcome, *others, covariates=COVARIATES, **options):
    """A call on a sample of these designs. Its warnings stay on the result."""
    with warnings.catch_warnings(action="ignore", category=kcmc.AnalysisWarning):
        return function(table, outcome, "t", covariates, *others, progress=False, **options)


def study_of(table, **options):
    return kcmc.Study(table, "t", COVARIATES, progress=False, **options)
