"""Spells at risk, the forms that their fitted hazard takes, and its baseline in each arm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from kcmc_jax.intake import Data

# Where everyone at risk has the event, this share stands in for none, to keep the logarithm finite.
LEAST_SURVIVAL = 1e-12


@dataclass(frozen=True, kw_only=True)
class Spells:
    """Times at risk of one kind of ending: an event, a competing event, or censoring."""

    time: np.ndarray
    ended: np.ndarray  # whether an ending of this kind came at that time
    left_first: np.ndarray  # whether one of another kind came, which goes first at a tied time
    horizon: float  # the last time at which the hazard is needed

    @property
    def counted(self) -> np.ndarray:
        return self.ended & (self.time <= self.horizon)


class Hazard(Protocol):
    """Each row's hazard under each arm."""

    def cumulative(self, time: float) -> np.ndarray:
        """Minus the log of the chance of no such ending up to and at this time, as (K, n)."""


@dataclass(frozen=True)
class Baseline:
    """One arm's cumulative hazard, as a step function of the exact times."""

    times: np.ndarray  # at which it rises
    jumps: np.ndarray

    @cached_property
    def _sums(self) -> np.ndarray:
        return np.r_[0.0, np.cumsum(self.jumps)]

    def __call__(self, time: np.ndarray | float) -> np.ndarray:
        return self._sums[np.searchsorted(self.times, time, "right")]


@dataclass(frozen=True, kw_only=True)
class PiecewiseHazard:
    """Each arm's baseline, times a relative hazard that is a row's own in each of P periods."""

    edges: np.ndarray  # (P + 1,) from −∞; a period holds its upper edge
    relative: np.ndarray  # (P, K, n)
    baselines: list[Baseline]

    def cumulative(self, time: float) -> np.ndarray:
        reached = np.array([each(np.minimum(self.edges, time)) for each in self.baselines])
        return np.einsum("kp,pkn->kn", np.diff(reached), self.relative)

    def at_own(self, arm: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each row's cumulative hazard under its own arm, at its own time."""
        found = np.empty(len(arm))
        for k, baseline in enumerate(self.baselines):
            rows = np.flatnonzero(arm == k)
            reached = np.minimum(baseline(self.edges)[:, None], baseline(time[rows]))
            found[rows] = np.sum(np.diff(reached, axis=0) * self.relative[:, k, rows], axis=0)
        return found


@dataclass(frozen=True)
class TabulatedHazard:
    """A cumulative hazard that is known at some times, and is held from each to the next."""

    times: np.ndarray
    values: np.ndarray  # (times, K, n)

    def cumulative(self, time: float) -> np.ndarray:
        passed = int(np.searchsorted(self.times, time, "right"))
        return self.values[passed - 1].astype(float) if passed else np.zeros(self.values.shape[1:])


class RiskSets:
    """Who is at risk at each time in each arm, from which a baseline follows for any fit."""

    def __init__(self, data: Data, spells: Spells, among: np.ndarray | bool = True) -> None:
        self._data = data
        self._spells = spells
        self.rows = [np.flatnonzero(among & (data.arm == arm)) for arm in range(data.arm_count)]
        self._times = [np.unique(spells.time[rows], return_inverse=True) for rows in self.rows]

    def marginal(self) -> PiecewiseHazard:
        """The hazard that knows only the arm, whose survival is Kaplan and Meier's."""
        ones = np.ones((1, self._data.arm_count, len(self._data)))
        return self.hazard(np.array([-np.inf, np.inf]), ones)

    def rebased(self, hazard: PiecewiseHazard) -> PiecewiseHazard:
        """The same relative hazards, on the baselines of these rows."""
        return self.hazard(hazard.edges, hazard.relative)

    def hazard(self, edges: np.ndarray, relative: np.ndarray) -> PiecewiseHazard:
        baselines = [self._baseline(arm, edges, relative[:, arm]) for arm in range(len(self.rows))]
        return PiecewiseHazard(edges=edges, relative=relative, baselines=baselines)

    def _baseline(self, arm: int, edges: np.ndarray, relative: np.ndarray) -> Baseline:
        """Kalbfleisch and Prentice's estimate, with tied rows at their mean relative hazard."""
        rows = self.rows[arm]
        times, codes = self._times[arm]
        weight = self._data.weight[rows]
        counted = self._spells.counted[rows]
        stays = ~self._spells.left_first[rows]
        endings = np.bincount(codes, weight * counted)
        period = np.searchsorted(edges, times) - 1
        jumps = np.zeros(len(times))
        for position, of_period in enumerate(relative):
            mass = weight * of_period[rows]
            later = np.cumsum(np.r_[0.0, np.bincount(codes, mass)[::-1]])[-2::-1]
            at = (endings > 0) & (period == position)
            ending = np.bincount(codes, mass * counted)[at]
            spared = (later + np.bincount(codes, mass * (stays & ~counted)))[at]
            survival = np.maximum(spared / (spared + ending), LEAST_SURVIVAL)
            jumps[at] = -np.log(survival) * endings[at] / ending
        return Baseline(times[endings > 0], jumps[endings > 0])


def spread_times(times: np.ndarray, most: int) -> np.ndarray:
    """The distinct times or, if they are more than `most`, that many of their quantiles."""
    distinct = np.unique(times)
    if len(distinct) <= most:
        return distinct
    return np.unique(np.quantile(times, np.arange(1, most + 1) / most, method="inverted_cdf"))
