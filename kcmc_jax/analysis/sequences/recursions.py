"""The terms of a policy's score, with no hidden confounding and under each of the two models.

The score is V₁ + Σₖ Mₖ·(ρₖ·Rₖ + Cₖ), where ρ = π/p, Rₖ is a residual, Cₖ corrects for the fitted p
in the worst case, and Mₖ is the weight with which a unit arrives. docs/method.md derives both
recursions. They are written for a lower bound, and an upper one is minus that of minus the rewards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kcmc_jax.analysis.sequences.steps import Step
from kcmc_jax.analysis.sequences.tilts import Tilt, shortfall
from kcmc_jax.models import Model
from kcmc_jax.solvers import Solver

# Maps that compose can lower a total by Γ to the power of the periods. They stop short of overflow
# at this multiple of the largest total, long after the bound is held at its limit.
_DEEPEST = 1e30


@dataclass(frozen=True, kw_only=True, eq=False)
class Term:
    """One period's part of the score, on its rows."""

    residual: np.ndarray
    correction: np.ndarray | float = 0.0
    factor: np.ndarray | float = 1.0  # of the worst case, on the weight of what comes later


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    """The terms of all periods. They hold for any population, which only weights them."""

    value: np.ndarray  # V₁
    periods: list[Term]
    # Whether later terms carry the factors. Under a lasting cause the residuals hold them already.
    carries_factors: bool = True
    failure: str | None = None


def unconfounded(steps: Sequence[Step]) -> Terms:
    """Sequential doubly robust regression."""
    periods = [Term(residual=step.completed(_surprise(step))) for step in steps]
    return Terms(value=steps[0].value, periods=periods)


def memoryless(steps: Sequence[Step], model: Model, sign: int, solver: Solver) -> Terms:
    """The robust Bellman recursion: each period reweights its reward plus the next one's bound."""
    gamma = float(model.level)
    moved = np.empty(0)  # the next period's bound less its value
    periods = []
    failure = None
    for step in reversed(steps):
        period = step.period
        later = period.ahead(moved)
        values = sign * step.target + later
        features = [step.mean, step.spread, step.room]
        shift = step.regress(later, features)
        tilt = Tilt.solve(
            step, values, sign * step.mean + shift, period.follow_up.weight, model, solver
        )
        lowered = shortfall(values, tilt.quantile, gamma)
        expected = step.regress(lowered, [*features, *step.jumps(gamma)])
        shift += step.hidden_share(model, period.chances) * expected
        residual = sign * _surprise(step) + later + tilt.hidden * lowered - period.at_arm(shift)
        periods.append(_term(step, residual, expected, tilt, model))
        moved = step.over_policy(shift)
        failure = failure or tilt.failure
    return Terms(value=sign * steps[0].value + moved, periods=periods[::-1], failure=failure)


def lasting(steps: Sequence[Step], model: Model, sign: int, solver: Solver) -> Terms:
    """Each period reweights the unit's total, so the worst cases compose into one map of it."""
    gamma = float(model.level)
    tilts, weights = _tilt_totals(steps, model, sign, solver)
    totals = np.zeros(len(steps[0].period))
    for step in steps:
        totals[step.period.units] += sign * step.period.reward

    # Forward: the map of the periods so far, on the total and on what is predicted of it.
    composed = _Composition(gamma, len(totals), floor=-_DEEPEST * np.abs(totals).max())
    worst = totals.copy()
    guesses = []
    for step, tilt, weight in zip(steps, tilts, weights, strict=True):
        period = step.period
        quantile = composed(sign * period.so_far + tilt.quantile, period.units)
        lowered = shortfall(worst[period.units], quantile, gamma)
        guesses.append(_Guess.of(step, composed, lowered, weight, model, sign))
        hidden = tilt.hidden * (step.chosen > 0)
        worst[period.units] = np.maximum(worst[period.units] + hidden * lowered, composed.floor)
        composed.add(period.units, quantile, hidden)

    # Backward: the policy's mean of the mapped total, as if nothing were hidden.
    moved = np.empty(0)
    periods = []
    for step, tilt, guess in zip(steps[::-1], tilts[::-1], guesses[::-1], strict=True):
        period = step.period
        later = period.ahead(moved, (worst - totals)[period.units])
        shift = guess.shift + step.regress(later - period.at_arm(guess.shift), guess.features)
        residual = sign * _surprise(step) + later - period.at_arm(shift)
        periods.append(_term(step, residual, guess.lowered, tilt, model))
        moved = step.over_policy(shift)
    return Terms(
        value=sign * steps[0].value + moved,
        periods=periods[::-1],
        carries_factors=False,
        failure=next((tilt.failure for tilt in tilts if tilt.failure), None),
    )


def _surprise(step: Step) -> np.ndarray:
    return step.target - step.period.at_arm(step.mean)


def _term(step: Step, residual: np.ndarray, lowered: np.ndarray, tilt: Tilt, model: Model) -> Term:
    """Under `Tan` a row's bound depends on p, with minus the expected shortfall as its slope."""
    period = step.period
    spared = (1 - step.hidden_share(model, period.chances)) * lowered
    correction = step.over_policy(spared) - step.ratio * period.at_arm(spared)
    return Term(residual=step.completed(residual), correction=correction, factor=tilt.factor)


def _tilt_totals(
    steps: Sequence[Step], model: Model, sign: int, solver: Solver
) -> tuple[list[Tilt], list[np.ndarray]]:
    """Each period's worst case of the rewards to come, and its rows' weights under later ones."""
    tilts = []
    weights = []
    to_come = later = np.empty(0)
    for step in reversed(steps):
        period = step.period
        to_come = sign * period.reward + period.ahead(to_come)
        weights.append(period.follow_up.weight * period.ahead(later, 1.0))
        tilts.append(Tilt.solve(step, to_come, sign * step.mean, weights[-1], model, solver))
        later = weights[-1] * step.ratio * tilts[-1].factor
    return tilts[::-1], weights[::-1]


@dataclass(eq=False)
class _Composition:
    """For each unit, the increasing map of its total that the periods so far make together."""

    gamma: float
    size: int
    floor: float
    maps: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def add(self, units: np.ndarray, quantile: np.ndarray, hidden: np.ndarray) -> None:
        spread_out = np.zeros((2, self.size))
        spread_out[:, units] = quantile, hidden
        self.maps.append((spread_out[0], spread_out[1]))

    def __call__(self, totals: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The map of totals whose last axis is that of these units."""
        for quantile, hidden in self.maps:
            lowered = hidden[units] * shortfall(totals, quantile[units], self.gamma)
            totals = np.maximum(totals + lowered, self.floor)
        return totals


@dataclass(frozen=True, kw_only=True, eq=False)
class _Guess:
    """What the maps do to a total that lies where it is predicted to, under each arm (n, K)."""

    lowered: np.ndarray  # the expected shortfall of this period's worst case
    shift: np.ndarray  # about the mean change of the total, by this period and the earlier ones
    features: list[np.ndarray]  # for a linear fit of what that leaves

    @classmethod
    def of(
        cls,
        step: Step,
        earlier: _Composition,
        lowered: np.ndarray,
        weight: np.ndarray,
        model: Model,
        sign: int,
    ) -> "_Guess":
        period = step.period
        middle = sign * (period.so_far[:, None] + step.mean)
        points = np.array([middle - step.spread, middle, middle + step.spread])
        mapped = points.copy()
        for arm in step.needed:
            mapped[..., arm] = earlier(points[..., arm], period.units)
        below, above = np.diff(mapped, axis=0)
        slope = np.divide(
            below + above, 2 * step.spread, out=np.ones(below.shape), where=step.spread > 0
        )
        jumps = [slope * jump for jump in step.jumps(earlier.gamma)]
        expected = step.regress(lowered, [below, above, step.mean, *jumps], weight)
        own = step.hidden_share(model, period.chances) * expected
        before = (mapped - points).mean(axis=0)
        features = [before, own, above - below, slope * step.room, step.mean]
        return cls(lowered=expected, shift=before + own, features=features)
