"""The default solver."""

import equinox as eqx

from kcmc_jax.certificate import certify, feasible_weights, noise_floor
from kcmc_jax.problem import Solution, Theta
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.barrier import follow_path
from kcmc_jax.solvers.base import Solver, check_count, check_tolerance


class Newton(Solver):
    """A primal-dual barrier method: Newton steps on a loss whose smoothing is driven to zero.

    Args:
        max_steps: the most Newton steps to take.
        tolerance: the gap to reach, as a share of the bound's distance from the estimate with no
            confounding. By default 1e-9 in float64 and 1e-4 in float32.

    Example:
        >>> Newton(max_steps=50).max_steps
        50
    """

    max_steps: int = eqx.field(static=True, default=200)
    tolerance: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, least=0)
        check_tolerance(self.tolerance)

    def solve(self, program: Program, start: Theta | None) -> Solution:
        tolerance = self.tolerance or (1e-9 if program.eps < 1e-10 else 1e-4)
        standard = standardise(program)
        floor = noise_floor(program) / standard.scale
        theta, weights, steps = follow_path(standard.program, tolerance, floor, self.max_steps)
        weights = feasible_weights(standard.program, weights)
        out_of_steps = steps >= self.max_steps
        return certify(program, standard.restore(theta), weights, steps, tolerance, out_of_steps)
