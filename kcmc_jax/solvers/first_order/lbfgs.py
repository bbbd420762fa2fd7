"""The quasi-Newton solver."""

import equinox as eqx

from kcmc_jax.problem import Solution
from kcmc_jax.program import Program
from kcmc_jax.solvers.base import Solver, check_tolerance
from kcmc_jax.solvers.first_order.annealing import solve_in_stages
from kcmc_jax.solvers.first_order.jaxopt_steps import lbfgs
from kcmc_jax.support.checks import check_count, plain_scalar


class LBFGS(Solver):
    """L-BFGS on the dual loss, with the smoothing of its kinks driven down in stages.

    Args:
        max_steps: the most steps to take, over all stages.
        tolerance: the gap to reach, as a share of the bound's distance from the estimate with no
            confounding. By default 1e-4 in float64 and 1e-3 in float32.

    Examples:
        >>> LBFGS(tolerance=1e-3).max_steps
        5000
    """

    max_steps: int = eqx.field(static=True, default=5000, converter=plain_scalar)
    tolerance: float | None = eqx.field(static=True, default=None, converter=plain_scalar)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, least=0)
        check_tolerance(self.tolerance)

    def _solve(self, program: Program) -> Solution:
        tolerance = self.tolerance or (1e-4 if program.eps < 1e-10 else 1e-3)
        return solve_in_stages(program, lbfgs, tolerance, self.max_steps)
