"""The fitted risk of an event over time, and a stand-in for it that allows for censoring.

A censored row hands its weight on to the like rows that are still followed, as in inverse weighting
by the chance G of being uncensored. What the weights then lack at each x, or have to spare, is
carried forward and has the event at the fitted rate. The result is a *pseudo-value* of 1{T ≤ t},
whose mean at x is the true risk if either the hazard or G is right, and which is that indicator
itself without censoring (Robins and Rotnitzky, 1992; Rubin and van der Laan, 2007).
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from kcmc_jax.learners.hazards import Hazard, PiecewiseHazard, spread_times

# The weights are exact, so the size of a step matters only where the fit of censoring is wrong.
_MOST_STEPS = 48


class Ending(IntEnum):
    """How a row's follow-up ended. At a tied time they come in this order."""

    EVENT = 0
    COMPETING = 1
    CENSORED = 2


@dataclass(frozen=True)
class Step:
    """The state at one time."""

    time: float
    risk: np.ndarray  # (K, n) the fitted chance of the event by then
    survival: np.ndarray  # (K, n) that of no event of any cause
    known_weight: np.ndarray  # (n,) 1/G where a row's state is known then, and elsewhere 0
    imputed: np.ndarray  # (n,) the fitted part of the pseudo-values
    pseudo_values: np.ndarray  # (n,)


@dataclass(frozen=True, kw_only=True)
class Incidence:
    """The rows' follow-up to a horizon, with the hazards that were fitted on one split."""

    time: np.ndarray
    ending: np.ndarray
    arm: np.ndarray
    horizon: float
    event: Hazard
    competing: Hazard | None
    censoring: PiecewiseHazard

    @property
    def least_chance(self) -> float:
        """The floor under G, which vanishes as the rows grow (Gruber and others, 2022)."""
        rows = len(self.time)
        return min(5 / (math.sqrt(rows) * math.log(rows)), 0.05)

    @cached_property
    def known_weight(self) -> np.ndarray:
        """1/G on the rows whose state at the horizon is known, and 0 on the others."""
        is_known = (self.ending != Ending.CENSORED) | (self.time >= self.horizon)
        until = np.nextafter(np.minimum(self.time, self.horizon), -np.inf)
        return is_known * self._inverse(self.censoring.at_own(self.arm, until))

    @property
    def followed(self) -> np.ndarray:
        """(K, n) the fitted G at the horizon."""
        return np.exp(-self.censoring.cumulative(np.nextafter(self.horizon, -np.inf)))

    @cached_property
    def last(self) -> Step:
        return deque(self.steps(), maxlen=1)[0]

    def steps(self, times: np.ndarray | tuple[()] = ()) -> Iterator[Step]:
        """The state from time 0 to the horizon, on a grid that holds the given times."""
        count = len(self.time)
        own = self.arm * count + np.arange(count)
        is_event = self.ending == Ending.EVENT
        weight = np.ones(count)
        carried = imputed = np.zeros(count)
        risk = np.zeros((len(self.censoring.baselines), count))
        survival = np.ones(risk.shape)
        grid = np.union1d(self._grid, times)
        for time, (of_event, of_any) in zip(grid.tolist(), self._chances(grid), strict=True):
            censoring = self.censoring.cumulative(np.nextafter(time, -np.inf)).take(own)
            before = weight
            weight = np.where(self.time < time, self.known_weight, self._inverse(censoring))
            carried = carried + before - weight
            imputed = imputed + carried * of_event.take(own)
            carried *= 1 - of_any.take(own)
            risk = risk + survival * of_event
            survival = survival * (1 - of_any)
            seen = weight * (is_event & (self.time <= time))
            yield Step(time, risk, survival, weight, imputed, seen + imputed)

    def stretches(self) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Between each two steps: the length, and the mean risks and pseudo-values over it."""
        is_event = self.ending == Ending.EVENT
        event_times = np.sort(self.time[is_event])
        steps = self.steps()
        start = next(steps)
        for end in steps:
            length = end.time - start.time
            first, last = np.searchsorted(event_times, [start.time, end.time], "right")
            # The share of the stretch that follows its events: a half, or 0 in whole-day data.
            late = np.mean(end.time - event_times[first:last]) / length if last > first else 0.0
            seen = self.known_weight * is_event * np.clip((end.time - self.time) / length, 0, 1)
            imputed = start.imputed + late * (end.imputed - start.imputed)
            yield length, start.risk + late * (end.risk - start.risk), seen + imputed
            start = end

    @cached_property
    def _grid(self) -> np.ndarray:
        inner = spread_times(self.time[self.time < self.horizon], _MOST_STEPS)
        return np.union1d(inner, [0.0, self.horizon])

    def _chances(self, grid: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In each step, for a row at risk: the chance of the event, and that of any cause's."""
        is_exact = np.isin(self.time[self.time < self.horizon], grid).all()
        event_before: np.ndarray | float = 0.0
        total_before: np.ndarray | float = 0.0
        for time in grid.tolist():
            event = total = self.event.cumulative(time)
            if self.competing is not None:
                total = event + self.competing.cumulative(time)
            of_event = of_any = -np.expm1(total_before - total)
            if self.competing is not None and is_exact:  # at a tied time the event comes first
                of_event = -np.expm1(event_before - event)
            elif self.competing is not None:
                share = (event - event_before) / np.maximum(total - total_before, 1e-300)
                of_event = of_any * np.clip(share, 0, 1)
            yield of_event, of_any
            event_before = event
            total_before = total

    def _inverse(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(cumulative_hazard, -math.log(self.least_chance)))
