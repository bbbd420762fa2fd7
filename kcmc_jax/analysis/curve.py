"""The bounds as functions of the level, and the level at which they reach a null value."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Real

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from kcmc_jax.analysis.estimators import End, Estimator
from kcmc_jax.analysis.outcome import has_two_values
from kcmc_jax.models import Model
from kcmc_jax.progress import progress_bar

SIDES = {"lower": 1, "upper": -1}
# The search walks out along these levels, whatever the report's own, to bracket the first root.
_GAMMAS = (1, 1.25, 1.5, 2, 3, 5, 8, 15, 30, 100, 300, 1000)
_BUDGETS = (0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100)


@dataclass(frozen=True)
class Breakdown:
    """The levels at which the bound, and its interval, first reach `null`; `inf` for never."""

    bound: float
    interval: float
    null: float
    parameter: str  # "Gamma" or "budget"

    def __str__(self) -> str:
        first, *_, last = _GAMMAS if self.parameter == "Gamma" else _BUDGETS

        def when(level: float) -> str:
            if math.isinf(level):
                return f"does not reach {self.null:g} at any {self.parameter} up to {last:g}"
            if level == first:
                return f"includes {self.null:g} with no hidden confounding"
            return f"reaches {self.null:g} at {self.parameter} = {level:.3g}"

        return f"The bound {when(self.bound)}; the interval {when(self.interval)}."


@dataclass(frozen=True)
class Curve:
    """An estimator and a model, solved on demand at any level of the model."""

    estimator: Estimator
    model: Model
    _ends: dict[tuple[float | None, int], End] = field(default_factory=dict)

    @property
    def parameter(self) -> str | None:
        """What the level is: "Gamma", "budget", or None for a model that has none."""
        box, divergence = self.model.box, self.model.divergence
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

    @property
    def limits(self) -> tuple[float, float]:
        """The values that the estimand can take, given the range of the outcome."""
        outcome = self.estimator.study.outcome
        low, high = float(outcome.min()), float(outcome.max())
        is_rate = has_two_values(outcome) and (low, high) == (0, 1)
        if self.estimator.settings.estimator == "plain" and not is_rate and low < high:
            return -math.inf, math.inf
        return (low - high, high - low) if self.estimator.estimand.is_contrast else (low, high)

    def at(self, level: float | None) -> Model:
        return self.model if level is None else self.model.with_level(np.float64(level))

    def where(self, levels: Iterable[float | None]) -> str:
        """The levels as the end of a sentence, such as " at Gamma = 2, 3"."""
        if self.parameter is None:
            return ""
        return f" at {self.parameter} = " + ", ".join(f"{x:g}" for x in dict.fromkeys(levels))

    def end(self, level: float | None, sign: int) -> End:
        """One side as estimated, before it is held to its limits. Sign 0 is the estimate."""
        if (level, sign) not in self._ends:
            with jax.enable_x64(True):
                end = (
                    self.estimator.bound(self.at(level), sign)
                    if sign
                    else self.estimator.estimate()
                )
            self._ends[level, sign] = end
        return self._ends[level, sign]

    @property
    def estimate(self) -> float:
        return float(np.clip(self.end(None, 0).value, *self.limits))

    def bound(self, level: float | None, sign: int) -> float:
        """One side, held between the estimate and the limit on that side."""
        return float(np.clip(self.end(level, sign).value, *self._span(sign)))

    def interval(self, level: float | None, sign: int) -> float:
        """The outer end of the two-sided interval around one side."""
        end, z = self.end(level, sign), ndtri((1 + self.estimator.settings.confidence) / 2)
        reach = end.optimism + z * end.standard_error
        return float(np.clip(self.bound(level, sign) - sign * reach, *self._span(sign)))

    def breakdown(self, null: float) -> Breakdown:
        if not (isinstance(null, Real) and math.isfinite(null)):
            raise ValueError(f"null must be a finite number, not {null!r}.")
        if self.parameter is None:
            raise ValueError(
                "A Box has no level to vary. Use Tan, LikelihoodRatio or a divergence."
            )
        with progress_bar("breakdown", None, self.estimator.settings.progress) as bar:
            roots = [self._root(side, null, bar.update) for side in (self.bound, self.interval)]
        return Breakdown(roots[0], roots[1], float(null), self.parameter)

    def _span(self, sign: int) -> tuple[float, float]:
        low, high = self.limits
        return (low, self.estimate) if sign == 1 else (self.estimate, high)

    def _root(
        self, side: Callable[[float, int], float], null: float, tick: Callable[[], object]
    ) -> float:
        sign = 1 if self.estimate >= null else -1
        grid = _GAMMAS if self.parameter == "Gamma" else _BUDGETS
        reached = []

        def distance(level: float) -> float:
            gap = sign * (side(level, sign) - null)
            tick()
            if failure := self.end(level, sign).failure:
                message = f"The solve{self.where([level])} did not converge: {failure}"
                warnings.warn(f"{message} The breakdown level may be too low.", stacklevel=2)
            if gap <= 0:
                reached.append(level)
            # A side held at a limit equal to the null is flat there; the root is where that starts.
            return gap or -1e-3 * self.end(None, 0).standard_error or -1.0

        if not self.limits[0] <= null <= self.limits[1]:
            return math.inf
        for step, level in enumerate(grid):
            if distance(float(level)) < 0:
                if step:
                    brentq(distance, grid[step - 1], level, xtol=1e-12, rtol=1e-7)
                # Out of fold a side has tiny jumps, so name a level at which it has got there.
                return float(min(reached))
        return math.inf
