"""Sequences of decisions whose sharp bounds are known, by enumeration or on a grid."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import kcmc_jax as kcmc

MODELS = ("lasting", "memoryless")


def analyzed(table, covariates=("x",), *, quiet=True, **options):
    """The report of a table with the usual names. Its warnings stay on it."""
    options = {"model": kcmc.Tan([1, 1.5]), "progress": False} | options
    with warnings.catch_warnings():
        if quiet:
            warnings.simplefilter("ignore", kcmc.AnalysisWarning)
        return kcmc.analyze_sequence(table, "y", "a", covariates, unit="id", period="t", **options)


def codes(result):
    return [doubt.code for doubt in result.warnings]


def long_table(periods):
    """From each period's columns, on the units that have a row then."""
    frames = [pd.DataFrame(columns).assign(t=k) for k, columns in enumerate(periods)]
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)


def tilted(values, chances, own, gamma, sign):
    """The worst chances for the lower bound (sign 1) or the upper, by filling from one end."""
    least = chances * (own + (1 - own) / gamma)
    room = chances * (1 - own) * (gamma - 1 / gamma)
    order = np.argsort(sign * values, kind="stable")
    filled = np.minimum(np.cumsum(room[order]), 1 - least.sum())
    least[order] += np.diff(filled, prepend=0)
    return least


def _draw(rng, chances):
    return (rng.random(len(chances))[:, None] > np.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)


def _two(chance):
    return np.stack([1 - chance, chance], axis=-1)


@dataclass(frozen=True, eq=False)
class Tabular:
    """A process on a few states. Its functions take arrays, or single values to enumerate it.

    The reward is `reward(x, a, next x, coin)`, where the coin is 1 with the chance `success`.
    """

    periods: int = 4
    states: int = 2
    treat: Callable = lambda x, last: _two(expit(0.8 * x + 0.4 * last - 0.5))
    move: Callable = lambda x, a: _two(0.25 + 0.3 * x + 0.25 * a)
    success: Callable = lambda x, a: 0.25 + 0.3 * x + 0.15 * a
    reward: Callable = lambda x, a, after, coin: 1.0 * coin
    ends: Callable = lambda after, coin: 0.0 * coin
    leaves: Callable = lambda x, a, coin: 0.0 * coin
    rules: tuple = (lambda x: _two(1.0 + 0 * x), lambda x: _two(0.0 * x))  # one, or two to compare
    is_final: bool = False  # whether only the last period's reward counts
    discount: float = 1.0
    box: type = kcmc.Tan
    options: dict = field(default_factory=dict)

    def sample(self, seed, n=4000):
        rng = np.random.default_rng(seed)
        ids = np.arange(n)
        x = rng.integers(self.states, size=n)
        last = np.zeros(n, int)
        periods = []
        for k in range(self.periods):
            chances = self.treat(x, last)
            a = _draw(rng, chances)
            after = _draw(rng, self.move(x, a))
            coin = 1 * (rng.random(len(x)) < self.success(x, a))
            y = self.reward(x, a, after, coin)
            if self.is_final and k < self.periods - 1:
                y = y * np.nan
            ended = rng.random(len(x)) < self.ends(after, coin)
            stays = ~ended & (rng.random(len(x)) >= self.leaves(x, a, coin))
            columns = {"id": ids, "x": x, "a": a, "y": y, "ended": ended}
            columns["p"] = chances[np.arange(len(x)), a]
            for which, rule in enumerate(self.rules):
                columns |= {f"rule{which}_{arm}": share for arm, share in enumerate(rule(x).T)}
            periods.append(columns)
            ids, x, last = ids[stays], after[stays], a[stays]
        return long_table(periods)

    @property
    def policy(self):
        arms = range(len(self.treat(0, 0)))
        first, *second = (
            kcmc.Discrete({arm: f"rule{which}_{arm}" for arm in arms})
            for which in range(len(self.rules))
        )
        return first - second[0] if second else first

    def analyze(self, table, confounding, levels=(1, 1.5), **options):
        own = {"policy": self.policy, "ended": "ended", "discount": self.discount} | self.options
        return analyzed(
            table, **{"model": self.box(levels), "confounding": confounding} | own | options
        )

    def bounds(self, confounding, gamma, start=None):
        first, *second = (
            np.array([self._bound(rule, confounding, gamma, sign, start) for sign in (1, -1)])
            for rule in self.rules
        )
        return first - second[0][::-1] if second else first

    def _bound(self, rule, confounding, gamma, sign, start):
        @cache
        def to_come(k, x, last):
            """The worst law of the rewards to come; for memoryless causes, just its mean."""
            if k == self.periods:
                return {0.0: 1.0}
            law = defaultdict(float)
            for a, share in enumerate(rule(np.array(x))):
                values, chances = map(np.array, zip(*after_action(k, x, a), strict=True))
                own = self.treat(x, last)[a] if self.box is kcmc.Tan else 0
                for value, chance in zip(
                    values, tilted(values, chances, own, gamma, sign), strict=True
                ):
                    law[round(value, 12)] += share * chance
            return law if confounding == "lasting" else {_mean(law): 1.0}

        def after_action(k, x, a):
            counts = not self.is_final or k == self.periods - 1
            for after, moves in enumerate(self.move(x, a)):
                for coin, lands in enumerate(_two(np.array(self.success(x, a)))):
                    reward = counts * self.reward(x, a, after, coin)
                    over = self.ends(after, coin)
                    yield reward, moves * lands * over
                    for later, chance in to_come(k + 1, after, a).items():
                        yield reward + self.discount * later, moves * lands * (1 - over) * chance

        starts = range(self.states) if start is None else [start]
        return np.mean([_mean(to_come(0, x, 0)) for x in starts])


def _mean(law):
    return sum(value * chance for value, chance in law.items())


def _softmax(*scores):
    odds = np.exp(np.stack(np.broadcast_arrays(*scores), axis=-1))
    return odds / odds.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Normal:
    """Two periods of a normal covariate, and a final outcome. Always treating gains 1.5."""

    periods = 2

    def sample(self, seed, n=4000):
        rng = np.random.default_rng(seed)
        x1 = rng.normal(size=n)
        a1 = 1 * (rng.random(n) < expit(0.6 * x1))
        x2 = 0.5 * x1 + 0.7 * a1 + rng.normal(size=n)
        a2 = 1 * (rng.random(n) < expit(0.7 * x2 + 0.8 * a1 - 0.6))
        y = 0.5 * x1 + x2 + 0.3 * a1 + 0.5 * a2 + rng.normal(size=n)
        ids = np.arange(n)
        first = {"id": ids, "x": x1, "a": a1, "y": np.nan}
        return long_table([first, {"id": ids, "x": x2, "a": a2, "y": y}])

    def analyze(self, table, confounding, levels=(1, 1.5), **options):
        return analyzed(table, model=kcmc.Tan(levels), confounding=confounding, **options)

    def bounds(self, confounding, gamma):
        return self.of_arm(1, confounding, gamma) - self.of_arm(0, confounding, gamma)[::-1]

    @cache  # noqa: B019
    def of_arm(self, a, confounding, gamma):
        grid = ndtri((np.arange(240) + 0.5) / 240)
        even = np.full(len(grid), 1 / len(grid))

        def bound(x1, sign):
            x2 = 0.5 * x1 + 0.7 * a + grid
            means = 0.5 * x1 + x2 + 0.8 * a
            second = _two(expit(0.7 * x2 + 0.8 * a - 0.6))[:, a, None]
            laws = second * even + (1 - second) * tilted(grid, even, 0, gamma, sign)
            values, chances = means + laws @ grid, even
            if confounding == "lasting":
                values, chances = (means[:, None] + grid).ravel(), laws.ravel() / len(grid)
            return values @ tilted(values, chances, _two(expit(0.6 * x1))[a], gamma, sign)

        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        return np.array(
            [np.average([bound(x, s) for x in nodes], weights=weights) for s in (1, -1)]
        )


COUNTS = Tabular()
DESIGNS = {
    "normal": Normal(),
    "counts, 2 periods": replace(COUNTS, periods=2),
    "counts": COUNTS,
    "final event": replace(COUNTS, is_final=True),
    "adaptive": replace(
        COUNTS,
        reward=lambda x, a, after, coin: after + 0.5 * coin - 0.2 * a,
        rules=(lambda x: _two(1.0 * x),),
        discount=0.9,
    ),
    "losses": replace(
        COUNTS,
        ends=lambda after, coin: 0.2 * (1 - after) * (1 - coin),
        leaves=lambda x, a, coin: 0.25 - 0.1 * x - 0.12 * coin + 0.04 * a,
    ),
    "three arms, random": replace(
        COUNTS,
        treat=lambda x, last: _softmax(0, 0.6 * x - 0.2, 0.3 * last - 0.3 * x),
        move=lambda x, a: _two(0.2 + 0.3 * x + 0.2 * a),
        reward=lambda x, a, after, coin: 1.0 * after,
        rules=(lambda x: _softmax(0, 1.5 * x, 1.5 - x),),
        box=kcmc.LikelihoodRatio,
    ),
}


def _walk(x, a):
    steps = np.arange(5) - np.asarray(x + 1.2 * a - 0.6)[..., None]
    return _softmax(*np.moveaxis(-(steps**2) / 1.5, -1, 0))


# The logs take the policy's action four times in five.
LONG = Tabular(
    periods=20,
    states=5,
    treat=lambda x, last: _two(np.where(x < 3, 0.8, 0.2) + 0.03 * (x - 2)),
    move=_walk,
    success=lambda x, a: 0.15 + 0.17 * x - 0.05 * a,
    reward=lambda x, a, after, coin: coin + 0.2 * after,
    rules=(lambda x: _two(1.0 * (x < 3)),),
    options={"history": 0},
)
# Here the only noise is the next state, so that every worst case lies on a tie.
LONG_TIED = replace(LONG, reward=lambda x, a, after, coin: 0.3 * x - 0.2 * a)


@dataclass(frozen=True)
class Drifting:
    """Twenty periods of a continuous state, under a policy that treats where it is below 0."""

    periods = 20

    @staticmethod
    def _chance(x):
        return np.where(x < 0, 0.8, 0.2) + 0.05 * np.tanh(x)

    @staticmethod
    def _next(x, a, noise):
        return 0.7 * x + 0.8 * a - 0.4 + 0.6 * noise

    @staticmethod
    def _reward(x, a, after):
        return np.sin(x) - 0.3 * after**2 - 0.1 * a

    def sample(self, seed, n=2000):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=n)
        periods = []
        for _ in range(self.periods):
            a = 1 * (rng.random(n) < self._chance(x))
            after = self._next(x, a, rng.normal(size=n))
            y = self._reward(x, a, after) + 0.5 * rng.normal(size=n)
            periods.append(
                {"id": np.arange(n), "x": x, "a": a, "y": y, "low": x < 0, "high": x >= 0}
            )
            x = after
        return long_table(periods)

    def analyze(self, table, confounding, levels=(1, 1.5), **options):
        policy = kcmc.Discrete({1: "low", 0: "high"})
        options = {"history": 0, "policy": policy, "confounding": confounding} | options
        return analyzed(table, model=kcmc.Tan(levels), **options)

    @cache  # noqa: B019
    def bounds(self, confounding, gamma):
        """By the robust Bellman recursion, on a grid of states and of both noises."""
        assert confounding == "memoryless" or gamma == 1
        states = np.linspace(-4, 4, 320)
        noise = ndtri((np.arange(400) + 0.5) / 400)
        noise /= noise.std()
        other = 0.5 * ndtri((np.arange(12) + 0.5) / 12)
        other *= 0.5 / other.std()
        even = np.full(noise.size * other.size, 1 / (noise.size * other.size))

        def backup(x, value, sign):
            a = int(x < 0)
            after = self._next(x, a, noise)
            ahead = self._reward(x, a, after) + np.interp(after, states, value)
            values = (ahead[:, None] + other).ravel()
            return values @ tilted(values, even, _two(self._chance(x))[a], gamma, sign)

        ends = []
        for sign in 1, -1:
            value = np.zeros(len(states))
            for _ in range(self.periods):
                value = np.array([backup(x, value, sign) for x in states])
            ends.append(np.interp(noise, states, value).mean())
        return np.array(ends)


def frailty(seed=None, n=14_400):
    """A lasting cause U that is the outcome too. Always treating is truly worth ½.

    `Tan(2)` holds in both periods, and every observed propensity is ½. Without a seed, each path
    has exactly its share of the units.
    """
    paths = np.array([(u, a1, a2) for u in (0, 1) for a1 in (0, 1) for a2 in (0, 1)])
    u, a1, a2 = paths.T
    second = np.where(a1, np.where(u, 7 / 12, 1 / 3), 1 / 2)
    shares = np.where(a1 == u, 2 / 3, 1 / 3) * np.where(a2, second, 1 - second) / 2
    counts = np.rint(n * shares).astype(int)
    if seed is not None:
        counts = np.random.default_rng(seed).multinomial(n, shares)
    u, a1, a2 = np.repeat(paths, counts, axis=0).T
    ids = np.arange(len(u))
    return long_table([{"id": ids, "a": a1, "y": np.nan}, {"id": ids, "a": a2, "y": u}])


PAPER = kcmc.datasets.BinaryDesign()


def one_period(seed, n=2000):
    """The paper's design as a long table."""
    table = pd.DataFrame(PAPER.sample(n, seed)).rename(columns={"outcome": "y", "treatment": "a"})
    return table.assign(id=np.arange(n), t=0)


def wide_covariates(seed, n):
    """Four periods of ten covariates that drift, and that the action moves."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(10, n))
    periods = []
    for _ in range(4):
        a = 1 * (rng.random(n) < expit(0.5 * x[0] - 0.3 * x[1]))
        y = x[0] + np.sin(x[1]) + 0.5 * a * (1 + x[2]) + rng.normal(size=n)
        periods.append({"id": np.arange(n), "a": a, "y": y} | {f"x{j}": z for j, z in enumerate(x)})
        x = 0.7 * x + 0.2 * a + 0.7 * rng.normal(size=x.shape)
    return long_table(periods)
