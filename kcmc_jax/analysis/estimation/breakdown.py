"""The breakdown point: the level of confounding at which a conclusion falls."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.optimize import brentq

from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.support.progress import progress_bar
from kcmc_jax.support.warning import AnalysisWarning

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


def find_breakdown(curve: Curve, null: float | None, progress: bool) -> Breakdown:
    """Search for the first level at which each of the bound and its interval reaches `null`."""
    if null is None:
        null = curve.estimand._null or 0.0
    if not (isinstance(null, Real) and math.isfinite(null)):
        raise ValueError(f"null must be a finite number, not {null!r}.")
    if curve.parameter is None:
        raise ValueError("A Box has no level to vary. Use Tan, LikelihoodRatio or a divergence.")
    with progress_bar("breakdown", None, progress) as bar:
        bound, interval = (_root(curve, x, null, bar.update) for x in (curve.bound, curve.interval))
    return Breakdown(bound, interval, float(null), curve.parameter)


def _root(
    curve: Curve, side: Callable[[float, int], float], null: float, tick: Callable[[], object]
) -> float:
    sign = 1 if curve.estimate >= null else -1
    grid = _GAMMAS if curve.parameter == "Gamma" else _BUDGETS
    reached = []

    def distance(level: float) -> float:
        # A ratio's side may be infinite, which a root finder cannot take.
        gap = float(np.clip(sign * (side(level, sign) - null), -1e300, 1e300))
        tick()
        if failure := curve.raw_bound(level, sign).failure:
            message = f"The solve{curve.where([level])} did not converge: {failure}"
            warnings.warn(f"{message} The breakdown level may be too low.", AnalysisWarning, 2)
        if gap <= 0:
            reached.append(level)
        # A side held at a limit equal to the null is flat there; the root is where that starts.
        return gap or -1e-3 * curve.raw_estimate.standard_error or -1.0

    if not curve.limits[0] <= null <= curve.limits[1]:
        return math.inf
    for step, level in enumerate(grid):
        if distance(float(level)) < 0:
            if step:
                brentq(distance, grid[step - 1], level, xtol=1e-12, rtol=1e-7)
            # Out of fold a side has tiny jumps, so name a level at which it has got there.
            return float(min(reached))
    return math.inf
