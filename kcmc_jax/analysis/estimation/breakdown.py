"""The breakdown point: the level of confounding at which a conclusion falls."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.support.progress import progress_bar
from kcmc_jax.support.threads import fitting_context, parallel_map
from kcmc_jax.support.warning import Doubt, issue

# The search walks out along these levels, whatever the report's own, to bracket the first root.
_GAMMAS = (1, 1.5, 2, 3, 5, 8, 15, 30, 100, 300, 1000)
_BUDGETS = (0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100)
# A root is within this many standard errors of the null, or ten times that if a few steps do not
# get there. Out of fold under a box a side has tiny jumps, and more digits would mean nothing.
_JUMPY = 1e-4
_SMOOTH = 1e-6
_MOST_STEPS = 60
_PATIENCE = 3
_NARROWEST = 1e-7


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


def find_breakdown(curve: SensitivityCurve, null: float | None, progress: bool) -> Breakdown:
    """The breakdown point for a user who asked for it, who is warned if a solve fails."""
    found, doubts = search_breakdown(curve, null, progress)
    issue(doubts, 3)
    return found


def search_breakdown(
    curve: SensitivityCurve, null: float | None, progress: bool
) -> tuple[Breakdown, list[Doubt]]:
    """Search for the first level at which each of the bound and its interval reaches `null`."""
    if null is None:
        null = curve.estimand._null or 0.0
    if not (isinstance(null, Real) and math.isfinite(null)):
        raise ValueError(f"null must be a finite number, not {null!r}.")
    if curve.parameter is None:
        raise ValueError("A Box has no level to vary. Use Tan, LikelihoodRatio or a divergence.")
    if not curve.limits[0] <= null <= curve.limits[1]:
        return Breakdown(math.inf, math.inf, float(null), curve.parameter), []
    with fitting_context(curve.n_jobs), progress_bar("breakdown", None, progress) as bar:
        searches = [
            _Search(curve, x, float(null), bar.update) for x in (curve.bound, curve.interval)
        ]
        for search in searches:  # in turn, since they share these solves
            search.bracket()
        bound, interval = parallel_map(_Search.root, searches)
    doubts = []
    if failures := searches[0].failures | searches[1].failures:
        message = f"The solve{curve.where(failures)} did not converge: {failures[min(failures)]}"
        doubts.append(Doubt("not_converged", f"{message} The breakdown level may be too low."))
    return Breakdown(bound, interval, float(null), curve.parameter), doubts


@dataclass
class _Search:
    """The search for the level at which one `side`, a bound or an interval's end, is `null`."""

    curve: SensitivityCurve
    side: Callable[[float, int], float]
    null: float
    tick: Callable[[], object]
    known: dict[float, float] = field(default_factory=dict)  # the distance at some levels
    failures: dict[float, str] = field(default_factory=dict)

    def distance(self, level: float) -> float:
        sign = 1 if self.curve.estimate >= self.null else -1
        gap = sign * (self.side(level, sign) - self.null)
        if failure := self.curve.raw_bound(level, sign).failure:
            self.failures[level] = failure
        self.tick()
        return gap

    def bracket(self) -> None:
        for level in map(float, _GAMMAS if self.curve.parameter == "Gamma" else _BUDGETS):
            self.known[level] = self.distance(level)
            if self.known[level] <= 0:
                break

    def root(self) -> float:
        curve = self.curve
        last = max(self.known)
        if not self.known[last] <= 0 or len(self.known) == 1:
            return last if self.known[last] <= 0 else math.inf
        to_scale, to_level = (
            (np.log, np.exp) if curve.parameter == "Gamma" else (np.sqrt, np.square)
        )
        points = [(to_scale(x), gap) for x, gap in self.known.items()]
        error = curve.raw_estimate.standard_error
        tolerance = (_SMOOTH if curve.model.divergence else _JUMPY) * (
            error if error < math.inf else 0
        )
        root = _refine(lambda x: self.distance(float(to_level(x))), points, tolerance)
        return last if root == points[-1][0] else float(to_level(root))


def _refine(
    distance: Callable[[float], float], points: list[tuple[float, float]], tolerance: float
) -> float:
    """Find where the distance has just reached 0, between the last two of some known points.

    Each value costs a solve of every fold, and the curve is nearly straight on this scale. So the
    next point comes from a parabola through the three nearest, or by bisection if that stalls.
    """
    points = list(points)
    (low, short), (high, reached) = points[-2:]
    # On a stretch this narrow, only a jump can keep the distance from 0.
    drop = short - reached if reached < 0 else math.inf
    narrow = max(_NARROWEST * high, 10 * tolerance * (high - low) / drop)
    # A side that is held at a limit equal to the null is flat there, at exactly 0.
    for step in range(_MOST_STEPS):
        if -tolerance <= reached < 0:
            break
        if step >= _PATIENCE and (-10 * tolerance <= reached < 0 or high - low <= narrow):
            break
        usable = {gap: x for x, gap in points if gap and math.isfinite(gap)}
        nearest = sorted(usable, key=abs)[:3]
        guess = sum(
            usable[gap] * math.prod((-tolerance / 2 - x) / (gap - x) for x in nearest if x != gap)
            for gap in nearest
        )
        if not low < guess < high or (step > _PATIENCE and step % 2):
            guess = (low + high) / 2
        points.append((guess, gap := distance(guess)))
        if gap > 0:
            low = guess
        else:
            high = guess
            reached = gap
    return high
