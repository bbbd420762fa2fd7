"""The sensitivity curve: an estimand's bounds and intervals as functions of the level."""

import abc
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.estimation.ends import Bound, Ends, Side
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data
from kcmc_jax.models import Model
from kcmc_jax.support.checks import SIDES


@dataclass(frozen=True, kw_only=True)
class SensitivityCurve(abc.ABC):
    """An estimand under a model, solved on demand at any level. A subclass estimates each side."""

    sample: Sample
    estimand: Estimand
    model: Model
    confidence: float
    n_jobs: int | None
    _bounds: dict[tuple[float | None, int], Bound] = field(default_factory=dict)

    @property
    @abc.abstractmethod
    def limits(self) -> tuple[float, float]:
        """The values that the estimand can take, given the range of the outcome."""

    @abc.abstractmethod
    def _estimate(self, level: float | None, sign: int) -> tuple[Bound, np.ndarray]:
        """One side, or with sign 0 the estimate, and its influence function."""

    @abc.abstractmethod
    def _shortfall(self, model: Model | None, sign: int) -> float:
        """The squared reach that rare events add to one end, under a model or under none."""

    @property
    def _corrects_skewness(self) -> bool:
        return False

    @property
    def data(self) -> Data:
        return self.sample.data

    @property
    def name(self) -> str:
        return self.estimand._name(self.sample) + self.sample.phrase

    @property
    def parameter(self) -> str | None:
        """What the level is: "Gamma", "budget", or None for a model that has none."""
        box = self.model.box
        divergence = self.model.divergence
        if divergence is not None and (
            box is None or box.level is None or np.ndim(divergence.budget)
        ):
            return "budget"
        return None if self.model.level is None else "Gamma"

    @property
    def levels(self) -> list[float | None]:
        if self.model.level is None:
            return [None]
        return np.atleast_1d(np.asarray(self.model.level, float)).tolist()

    def at(self, level: float | None) -> Model:
        if level is None:
            return self.model
        return self._at_levels.get(level) or self.model.with_level(np.float64(level))

    @cached_property
    def _at_levels(self) -> dict[float, Model]:
        """The model at each of its own levels, since to build one takes a part of a small solve."""
        return {x: self.model.with_level(np.float64(x)) for x in self.levels if x is not None}

    def where(self, levels: Iterable[float | None]) -> str:
        """The levels as the end of a sentence, such as " at Gamma = 2, 3"."""
        if self.parameter is None:
            return ""
        return f" at {self.parameter} = " + ", ".join(f"{x:g}" for x in dict.fromkeys(levels))

    def raw_bound(self, level: float | None, sign: int) -> Bound:
        """One side as estimated, before it is held to its limits. Sign 0 is the estimate."""
        if (level, sign) not in self._bounds:
            self._bounds[level, sign] = self._estimate(level, sign)[0]
        return self._bounds[level, sign]

    def influence(self, level: float | None, sign: int) -> np.ndarray:
        self._bounds[level, sign], influence = self._estimate(level, sign)
        return influence

    def errors(self, level: float | None, sign: int) -> np.ndarray:
        """The independent terms in the error of one side, which say how it goes with any other."""
        return self.sample.design.cluster_errors(self.influence(level, sign))

    @property
    def raw_estimate(self) -> Bound:
        return self.raw_bound(None, 0)

    @property
    def estimate(self) -> float:
        return self._ends.estimate

    @property
    def unconfounded_interval(self) -> tuple[float, float]:
        low, high = (self._ends.interval(self._unconfounded(sign), sign) for sign in (1, -1))
        return low, high

    @property
    def has_rare_events(self) -> bool:
        """Whether few events have widened an interval."""
        return any(self._shortfall(None, sign) for sign in SIDES.values())

    def bound(self, level: float | None, sign: int) -> float:
        own = self._ends.bound(self.raw_bound(level, sign), sign)
        return self._in_line(own, level, sign, self.estimate, self._side(sign).bound)

    def interval(self, level: float | None, sign: int) -> float:
        own = self._ends.interval(self._widened(level, sign), sign)
        innermost = self._ends.interval(self._unconfounded(sign), sign)
        return self._in_line(own, level, sign, innermost, self._side(sign).interval)

    def was_nested(self, level: float | None, sign: int) -> bool:
        """Whether more than rounding was added to an interval, to hold those of lower levels."""
        own = self._ends.interval(self._widened(level, sign), sign)
        return sign * own > sign * self.interval(level, sign) + self.rounding

    @property
    def rounding(self) -> float:
        return 1e-6 * self.raw_estimate.standard_error

    def ends(self, level: float | None) -> list[float]:
        """The interval's lower end, the two bounds, and the interval's upper end."""
        return [
            self.interval(level, 1),
            self.bound(level, 1),
            self.bound(level, -1),
            self.interval(level, -1),
        ]

    def fields(self) -> dict[str, Any]:
        """The numbers that a result shows, under their names."""
        sides = {sign: self._side(sign) for sign in SIDES.values()}
        return self._ends.fields(sides) | {"levels": np.array(self.levels, float)}

    def _side(self, sign: int) -> Side:
        """One side at the model's own levels."""
        if sign not in self._sides:
            raws = [self._widened(level, sign) for level in self.levels]
            levels = np.array(self.levels, float)
            self._sides[sign] = self._ends.nested(self._unconfounded(sign), raws, levels, sign)
        return self._sides[sign]

    @cached_property
    def _sides(self) -> dict[int, Side]:
        return {}

    def _in_line(
        self, end: float, level: float | None, sign: int, innermost: float, shown: np.ndarray
    ) -> float:
        """An end at any level, held between those `shown` at the levels on either side of it."""
        if level is None:
            return float(shown[0])
        levels = np.array(self.levels)
        inner = np.min(sign * shown[levels <= level], initial=sign * innermost)
        outer = np.max(sign * shown[levels >= level], initial=-np.inf)
        return float(sign * np.clip(sign * end, outer, inner))

    def _widened(self, level: float | None, sign: int) -> Bound:
        """A raw bound, with what rare events add to its interval."""
        shortfall = self._shortfall(self.at(level), sign)
        return replace(self.raw_bound(level, sign), shortfall=shortfall)

    def _unconfounded(self, sign: int) -> Bound:
        """The estimate, with what they add to one end of its interval."""
        shortfall = self._shortfall(None, sign)
        return replace(self.raw_estimate, shortfall=shortfall)

    @cached_property
    def _ends(self) -> Ends:
        return Ends(
            raw_estimate=self.raw_estimate,
            limits=self.limits,
            confidence=self.confidence,
            scale=self.estimand._scale,
            corrects_skewness=self._corrects_skewness,
        )

    def level_or_largest(self, level: float | None) -> float | None:
        """A level that the user asked for, or else the largest of the model's own."""
        if self.parameter is None:
            if level is not None:
                raise ValueError("A Box has no level; leave level out.")
            return None
        if level is not None and np.ndim(level):
            raise ValueError(f"level must be one number, not {level!r}.")
        return float(np.max(self.at(level).level))
