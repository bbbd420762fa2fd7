"""The default solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kcmc_jax.certificate import certify, feasible_weights, noise_floor, step_inside
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Status
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.base import Solver, check_tolerance
from kcmc_jax.solvers.newton.continuation import Trail
from kcmc_jax.solvers.newton.initialization import cold_start
from kcmc_jax.solvers.newton.interior_point import follow_path
from kcmc_jax.solvers.newton.piecewise_screening import solve_piecewise
from kcmc_jax.solvers.newton.pilot_fit import extrapolate, fit_pilot, record
from kcmc_jax.solvers.newton.screening import band_size, solve_screened
from kcmc_jax.solvers.newton.smooth_dual import solve_smooth
from kcmc_jax.solvers.newton.subsample import importance, measure_influence
from kcmc_jax.support.checks import check_count
from kcmc_jax.support.sharding import count_shards


class Newton(Solver):
    """A primal-dual barrier method: Newton steps on a loss whose smoothing is driven to zero.

    Args:
        max_steps: the most steps to take.
        tolerance: the gap to reach, as a share of the bound's distance from the estimate with no
            confounding. By default 1e-9 in float64 and 1e-3 in float32; the solver aims
            a hundred times lower.
        screen: under a box with many rows, first try a solve on the few rows whose weight is in
            doubt. The answer is the same, and is certified on all rows either way.

    Example:
        >>> Newton(max_steps=50).max_steps
        50
    """

    max_steps: int = eqx.field(static=True, default=300)
    tolerance: float | None = eqx.field(static=True, default=None)
    screen: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, least=0)
        check_tolerance(self.tolerance)

    def _solve(self, program: Program) -> Solution:
        if not (size := self._band(program)):
            return self._solve_whole(program, jnp.zeros((), jnp.int32))
        solve, memory = self._shortcut(program, size, sweep=False)
        return self._recover(program, solve(program, memory)[0])

    def _sweep(self, program_of: Callable[[Model], Program], models: Model) -> Solution:
        first = program_of(jax.tree.map(lambda leaf: leaf[0], models))
        if not (size := self._band(first)):
            return super()._sweep(program_of, models)
        solve, memory = self._shortcut(first, size, sweep=True)

        def next_level(memory: Any, model: Model) -> tuple[Any, Solution]:
            program = program_of(model)
            tried, remember = solve(program, memory)
            solution = self._recover(program, tried)
            return remember(solution), solution

        return lax.scan(next_level, memory, models)[1]

    def _stages(self, problem: Problem, model: Model) -> list[Solver]:
        rows, columns = problem.basis.shape
        rows //= count_shards(problem.basis)
        if self.screen and subset_size(rows, columns, model.divergence):
            return [
                _ShortcutOnly(self.max_steps, self.tolerance),
                dataclasses.replace(self, screen=False),
            ]
        return [self]

    def _band(self, program: Program) -> int:
        rows, columns = program.basis.shape
        return self.screen and subset_size(rows // program.shards, columns, program.divergence)

    def _tolerance(self, program: Program) -> float:
        return self.tolerance or (1e-9 if program.eps < 1e-10 else 1e-3)

    def _shortcut(self, program: Program, size: int, sweep: bool) -> Any:
        settings = size, self._tolerance(program), self.max_steps
        if program.divergence is None:

            def solve(program, pilot):
                tried, learned = solve_screened(program, extrapolate(program, pilot) if sweep else pilot, *settings)
                return tried, lambda solution: record(program, pilot, learned, solution.theta.eta)

            return solve, fit_pilot(program, size)
        influence = measure_influence(program)
        if program.divergence._piecewise_linear:
            return lambda program, _: (solve_piecewise(program, influence, *settings), lambda _: None), None
        score = importance(program, influence)

        def solve(program, trail):
            tried = solve_smooth(program, score, *settings, trail.predict(program) if sweep else None)
            return tried, lambda solution: trail.extended(program, solution)

        return solve, Trail.empty(program)

    def _recover(self, program: Program, tried: Solution) -> Solution:
        """Solve on all rows if the shortcut missed."""
        missed = tried.status == Status.stalled
        return lax.cond(missed, lambda: self._solve_whole(program, tried.steps), lambda: tried)

    def _solve_whole(self, program: Program, spent: Array) -> Solution:
        tolerance, standard = self._tolerance(program), standardise(program)
        floor = noise_floor(program) / standard.scale
        allowed = self.max_steps - spent
        start = cold_start(standard.program)
        theta, weights, steps = follow_path(standard.program, start, tolerance, floor, allowed)
        theta = step_inside(program, standard, standard.restore(theta))
        weights = feasible_weights(standard.program, weights)
        return certify(program, theta, weights, spent + steps, tolerance, steps >= allowed)


class _ShortcutOnly(Newton):
    """`Newton` without its recovery on all rows, which is half of the code to compile."""

    def _stages(self, problem: Problem, model: Model) -> list[Solver]:
        return [self]

    def _recover(self, program: Program, tried: Solution) -> Solution:
        return tried


def subset_size(rows, columns, divergence):
    import os
    if divergence is None:
        return band_size(rows, columns)
    if divergence._piecewise_linear:
        return int(float(os.environ.get("TVS", 2)) * band_size(rows, columns))
    return int(float(os.environ.get("SMS", 1)) * band_size(rows, columns))
