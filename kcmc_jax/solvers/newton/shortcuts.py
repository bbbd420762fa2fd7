"""Which faster route each kind of model takes on many rows, and what a sweep carries along it.

A shortcut may miss the optimum. Its solution is certified on all rows, so a miss shows as a gap.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float

from kcmc_jax.models import AbstractDivergence
from kcmc_jax.problem import Solution
from kcmc_jax.program import Program
from kcmc_jax.solvers.newton.continuation import Trail
from kcmc_jax.solvers.newton.piecewise_screening import solve_piecewise
from kcmc_jax.solvers.newton.pilot_fit import PilotFit, extrapolate, fit_pilot, record
from kcmc_jax.solvers.newton.screening import band_size, solve_screened
from kcmc_jax.solvers.newton.smooth_dual import solve_smooth
from kcmc_jax.solvers.newton.subsample import Influence, importance, measure_influence

# From a shortcut's solution to the final one.
Recovery = Callable[[Solution], Solution]


class ShortcutOptions(NamedTuple):
    """The rows of each shard that a sample or a band holds, and when to stop."""

    size: int
    tolerance: float
    max_steps: int


class Shortcut(eqx.Module):
    """What has been learned of one problem, which serves every level of its model."""

    settings: ShortcutOptions = eqx.field(static=True)

    @abc.abstractmethod
    def solve(self, program: Program) -> Solution:
        """Return a certified solution, which has not converged if the shortcut missed."""

    def solve_next(self, program: Program, recover: Recovery) -> tuple[Self, Solution]:
        """Solve one level of a sweep, and return the shortcut for the next with its solution."""
        return self, recover(self.solve(program))


class _Box(Shortcut):
    pilot: PilotFit

    def solve(self, program: Program) -> Solution:
        return solve_screened(program, self.pilot, *self.settings)[0]

    def solve_next(self, program: Program, recover: Recovery) -> tuple[Self, Solution]:
        tried, learned = solve_screened(program, extrapolate(program, self.pilot), *self.settings)
        solution = recover(tried)
        pilot = record(program, self.pilot, learned, solution.theta.eta)
        return dataclasses.replace(self, pilot=pilot), solution


class _Piecewise(Shortcut):
    influence: Influence

    def solve(self, program: Program) -> Solution:
        return solve_piecewise(program, self.influence, *self.settings)


class _Smooth(Shortcut):
    score: Float[Array, " n"]
    trail: Trail

    def solve(self, program: Program) -> Solution:
        return solve_smooth(program, self.score, *self.settings)

    def solve_next(self, program: Program, recover: Recovery) -> tuple[Self, Solution]:
        guess = self.trail.predict(program)
        solution = recover(solve_smooth(program, self.score, *self.settings, guess))
        return dataclasses.replace(self, trail=self.trail.extended(program, solution)), solution


def subset_size(rows: int, columns: int, divergence: AbstractDivergence | None) -> int:
    """Return how many of a shard's rows a shortcut works on, or 0 if none would pay."""
    size = band_size(rows, columns)
    if divergence is None or not divergence._piecewise_linear:
        return size
    # The band must cover two kinks, from a pilot that is not refined on all rows.
    return 2 * size if rows >= 10 * size else 0


def prepare_shortcut(program: Program, settings: ShortcutOptions) -> Shortcut:
    """Return the shortcut for this kind of model."""
    if program.divergence is None:
        return _Box(settings, fit_pilot(program, settings.size))
    influence = measure_influence(program)
    if program.divergence._piecewise_linear:
        return _Piecewise(settings, influence)
    return _Smooth(settings, importance(program, influence), Trail.empty(program))
