"""Each arm's chance of being free of an event, and its bounds, at many times.

The rows are passed over once for each time, so memory does not grow with the number of times.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from kcmc_jax.analysis.estimands import Estimate
from kcmc_jax.analysis.estimation.censored_scores import CensoredAugmented
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.ends import Bound, Ends, Side
from kcmc_jax.analysis.estimation.indicator_scores import IndicatorScores
from kcmc_jax.analysis.estimation.rare_events import RareEvents
from kcmc_jax.analysis.outcomes import Censored
from kcmc_jax.analysis.outcomes.incidence import Step
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import Model
from kcmc_jax.models.base import is_open
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, fitting_context, parallel_map

# The position of an arm; or those of a treated arm and a control, for their difference.
Path = tuple[int, ...]
# A path, the position of a model, and the sign of a side of the chance of being free of the event.
_Key = tuple[Path, int, int]


@dataclass(frozen=True)
class _Point:
    """One side of an arm's chance of being free of the event, at one time."""

    value: float
    influence: np.ndarray
    by_repeat: np.ndarray

    def __sub__(self, other: "_Point") -> "_Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Point(*(own - others for own, others in pairs))


@dataclass(frozen=True)
class SurvivalPaths:
    """For each arm, the curve of its risk by the last time, whose fits serve all earlier times."""

    arms: Sequence[Curve]

    @property
    def sample(self) -> Sample:
        return self.arms[0].sample

    @property
    def outcome(self) -> Censored:
        assert isinstance(self.sample.outcome, Censored)
        return self.sample.outcome

    def trace(
        self, times: np.ndarray, paths: Sequence[Path], tick: Callable[[], object] = lambda: None
    ) -> dict[Path, dict[str, Any]]:
        """Each path's fields at some rising times. The arms of a difference must be paths too."""
        arms = [path[0] for path in paths if len(path) == 1]
        found: dict[_Key, list[Bound]] = defaultdict(list)
        with fitting_context(self.arms[0].n_jobs):
            scorers = [self._scorers(arms, model) for model in self._models]
            for steps in self._steps(times):
                bounds_under = partial(self._bounds, steps, paths, self._rare_events(arms, steps))
                share = len(self.sample) >= FEWEST_SHARED_ROWS
                for bounds in parallel_map(bounds_under, enumerate(scorers), share):
                    for key, bound in bounds.items():
                        found[key].append(bound)
                tick()
        raws = _with_falling_values({key: Bound.along(x) for key, x in found.items()})
        return {path: self._fields(path, raws) for path in paths}

    @cached_property
    def _open_levels(self) -> list[float | None]:
        first = self.arms[0]
        return [level for level in dict.fromkeys(first.levels) if is_open(first.at(level))]

    @cached_property
    def _models(self) -> list[Model | None]:
        """No confounding, and then the model at each level that allows any."""
        return [None, *map(self.arms[0].at, self._open_levels)]

    @cached_property
    def _units(self) -> float:
        return self.sample.design.effective_units(self.sample.population.weight)

    def _scorers(
        self, arms: list[int], model: Model | None
    ) -> dict[tuple[int, int], list[IndicatorScores]]:
        """For each arm and side, each repeat's scores of the other side of the risk."""
        scorers = defaultdict(list)
        for arm in arms:
            for estimator in self.arms[arm].estimators[0]:
                assert isinstance(estimator, CensoredAugmented)
                for sign in (0,) if model is None else SIDES.values():
                    scorers[arm, sign].append(estimator.indicator_scores(model, -sign))
        return scorers

    def _steps(self, times: np.ndarray) -> Iterator[tuple[Step, ...]]:
        """Each repeat's state at each of the times."""
        asked = set(times.tolist())
        repeats = (incidence.steps(times) for incidence in self.outcome.incidences)
        return (steps for steps in zip(*repeats, strict=True) if steps[0].time in asked)

    def _rare_events(self, arms: list[int], steps: Sequence[Step]) -> dict[int, RareEvents]:
        """Early in any curve events are few."""
        sample = replace(self.sample, outcome=self.outcome.at(steps[0].time))
        known_weight = np.mean([step.known_weight for step in steps], axis=0)
        return {
            arm: RareEvents(
                replace(self.arms[arm].outcome_weights, sample=sample),
                self.arms[arm].nuisances.weighting,
                known_weight,
            )
            for arm in arms
        }

    def _bounds(
        self,
        steps: Sequence[Step],
        paths: Sequence[Path],
        rare: dict[int, RareEvents],
        numbered: tuple[int, dict[tuple[int, int], list[IndicatorScores]]],
    ) -> dict[_Key, Bound]:
        """Both sides of each path at one time, under one model."""
        position, scorers = numbered
        model = self._models[position]
        points = {key: self._point(repeats, steps) for key, repeats in scorers.items()}
        shortfalls = {
            (arm, sign): rare[arm].shortfall(model, -sign, self.arms[arm].confidence)
            for arm in rare
            for sign in SIDES.values()
        }
        bounds = {}
        for path in paths:
            bound = None
            for sign in SIDES.values():
                if bound is None or model is not None:
                    side = 0 if model is None else sign
                    point = points[path[0], side]
                    bound = self._bound(point - points[path[1], -side] if path[1:] else point)
                shortfall = sum(shortfalls[end] for end in zip(path, (sign, -sign), strict=False))
                bounds[path, position, sign] = replace(bound, shortfall=shortfall)
        return bounds

    def _point(self, scorers: list[IndicatorScores], steps: Sequence[Step]) -> _Point:
        sample = self.sample
        weight = sample.population.weight
        pairs = zip(scorers, steps, strict=True)
        scores = [weight - of(step.risk, step.pseudo_values)[0] for of, step in pairs]
        pooled = Estimate.ratio_of_means(sample, sum(scores[1:], scores[0]) / len(scores), weight)
        by_repeat = np.array(list(map(sample.mean, scores))) / sample.mean(weight)
        return _Point(pooled.value, pooled.influence, by_repeat)

    def _bound(self, point: _Point) -> Bound:
        by_repeat = point.by_repeat.tolist()
        return Bound.of(point.value, point.influence, self.sample.design, by_repeat, self._units)

    def _fields(self, path: Path, raws: dict[_Key, Bound]) -> dict[str, Any]:
        first = self.arms[0]
        is_arm = len(path) == 1
        limits = (0.0, 1.0) if is_arm else (-1.0, 1.0)
        ends = Ends(raw_estimate=raws[path, 0, 1], limits=limits, confidence=first.confidence)
        levels = np.array(first.levels, float)
        positions = {level: k for k, level in enumerate(self._open_levels, start=1)}
        sides = {}
        for sign in SIDES.values():
            own = [raws[path, positions.get(level, 0), sign] for level in first.levels]
            side = ends.nested(raws[path, 0, sign], own, levels, sign)
            sides[sign] = _with_falling_intervals(side, levels, sign) if is_arm else side
        return ends.fields(sides) | {"levels": levels}


def _falling(values: np.ndarray) -> np.ndarray:
    """The nearest curve that never rises, and stays in [0, 1].

    The truth is such a curve, so this never adds to the largest error, and it keeps two curves in
    their order (Westling, van der Laan and Carone, 2020).
    """
    return np.clip(isotonic_regression(values, increasing=False).x, 0, 1)


def _with_falling_values(raws: dict[_Key, Bound]) -> dict[_Key, Bound]:
    """Each difference is taken anew, so that it is that of the two curves as they are shown."""
    values = {key: _falling(raw.value) for key, raw in raws.items() if len(key[0]) == 1}
    for path, position, sign in raws.keys() - values.keys():
        treated = values[path[:1], position, sign]
        values[path, position, sign] = treated - values[path[1:], position, -sign]
    return {key: replace(raw, value=values[key]) for key, raw in raws.items()}


def _with_falling_intervals(side: Side, levels: np.ndarray, sign: int) -> Side:
    """Rounding in the projection could leave an end inside a bound, or a lower level's end."""
    order = np.argsort(levels, kind="stable")
    ends = np.minimum(sign * np.array(list(map(_falling, side.interval))), sign * side.bound)
    return replace(side, interval=sign * np.minimum.accumulate(ends[order])[np.argsort(order)])
