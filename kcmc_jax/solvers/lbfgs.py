"""The quasi-Newton solver."""

import functools

import equinox as eqx

from kcmc_jax.problem import Solution
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.annealing import anneal
from kcmc_jax.solvers.base import Solver, check_count, check_tolerance
from kcmc_jax.solvers.descents import lbfgs
from kcmc_jax.solvers.recovery import conclude
from kcmc_jax.solvers.smoothing import Smoothed, choose_units


class LBFGS(Solver):
    """L-BFGS on the dual loss, with the smoothing of its kinks driven down in stages.

    Args:
        max_steps: the most steps to take, over all stages.
        tolerance: the gap to reach, as a share of the bound's distance from the estimate with no
            confounding. By default 1e-5 in float64 and 1e-3 in float32.
        history: how many past steps shape the next one.

    Example:
        >>> LBFGS(tolerance=1e-3).history
        20
    """

    max_steps: int = eqx.field(static=True, default=5000)
    tolerance: float | None = eqx.field(static=True, default=None)
    history: int = eqx.field(static=True, default=20)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, least=0)
        check_tolerance(self.tolerance)
        check_count("history", self.history)

    def solve(self, program: Program) -> Solution:
        tolerance = self.tolerance or (1e-5 if program.eps < 1e-10 else 1e-3)
        standard = standardise(program)
        units, x = choose_units(standard.program)
        smoothed = Smoothed.build(standard.program, units)
        end = anneal(smoothed, x, functools.partial(lbfgs, self.history), tolerance, self.max_steps)
        eta = standard.restore(units.to_theta(end.best)).eta
        start, spent = (end.smoothed, end.x), end.steps >= self.max_steps
        return conclude(program, standard, eta, start, tolerance, end.steps, spent)
