"""The accelerated proximal solver, and its penalties on η."""

import dataclasses
import functools
import math
import numbers

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.problem import Solution, Status
from kcmc_jax.program import Program, Standardised, standardise
from kcmc_jax.solvers.annealing import Annealed, anneal
from kcmc_jax.solvers.base import Solver, check_count, check_tolerance
from kcmc_jax.solvers.descents import fista
from kcmc_jax.solvers.recovery import conclude
from kcmc_jax.solvers.smoothing import Position, Smoothed, choose_units, keep_feasible

_NO_DERIVATIVE = (
    "A bound with a `ridge` or `lasso` penalty has no derivative: its θ is not optimal for "
    "`value`, so θ's own movement would count. Drop the penalty, or differentiate the mean of "
    "`dual_loss` at a fixed θ, which is also a valid bound."
)


class ProximalGradient(Solver):
    """Accelerated proximal gradient steps on the dual loss, with an optional penalty on η.

    The penalty is ridge·‖η‖²/2 + lasso·‖η‖₁, in your own basis. It relaxes the moment constraints:
    the lasso lets each mean((w − 1)·ψ) reach ±`lasso`, and the ridge charges for its square. So
    the bound stays valid and gets wider. `value` leaves the penalty out, and `gap` and `converged`
    still refer to the optimum with no penalty. A penalised bound has no derivative.

    Args:
        max_steps: the most steps to take, over all stages of smoothing.
        tolerance: the gap to reach, as a share of the bound's distance from the estimate with no
            confounding. By default 1e-4 in float64 and 1e-3 in float32.
        ridge: the weight of the squared penalty.
        lasso: the weight of the absolute penalty, which sets entries of η to exactly 0.

    Example:
        >>> ProximalGradient(lasso=0.01) == ProximalGradient(ridge=0.01)
        False
    """

    max_steps: int = eqx.field(static=True, default=20_000)
    tolerance: float | None = eqx.field(static=True, default=None)
    ridge: float = eqx.field(static=True, default=0.0)
    lasso: float = eqx.field(static=True, default=0.0)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, least=0)
        check_tolerance(self.tolerance)
        for name, weight in (("ridge", self.ridge), ("lasso", self.lasso)):
            number = isinstance(weight, numbers.Real) and not isinstance(weight, bool)
            if not (number and 0 <= weight < math.inf):
                raise ValueError(f"`{name}` must be a finite number of at least 0. Got {weight!r}.")

    @property
    def why_no_derivative(self) -> str | None:
        return _NO_DERIVATIVE if self.ridge or self.lasso else None

    def solve(self, program: Program) -> Solution:
        tolerance = self.tolerance or (1e-4 if program.eps < 1e-10 else 1e-3)
        standard = standardise(program)
        units, x = choose_units(standard.program)
        smoothed = Smoothed.build(standard.program, units)
        if not (self.ridge or self.lasso):
            descend = functools.partial(fista, lambda x, _: keep_feasible(x))
            end = anneal(smoothed, x, descend, tolerance, self.max_steps)
            eta = standard.restore(units.to_theta(end.best)).eta
            start, spent = (end.smoothed, end.x), end.steps >= self.max_steps
            return conclude(program, standard, eta, start, tolerance, end.steps, spent)

        eta, end = self._penalised(program, standard, smoothed, x, tolerance)
        spent = end.steps >= self.max_steps
        solution = conclude(program, standard, eta, (smoothed, x), tolerance, end.steps, spent)
        status = Status.where(end.settled & ~solution.converged, Status.penalized, solution.status)
        return dataclasses.replace(solution, status=status)

    def _penalised(
        self,
        program: Program,
        standard: Standardised,
        smoothed: Smoothed,
        x: Position,
        tolerance: float,
    ) -> tuple[Float[Array, " D"], Annealed]:
        """Return the penalised η. Whitening would mix its entries, so columns are only scaled."""
        size = jnp.sqrt((program.mass * program.room) @ program.basis**2)
        inverse = jnp.where(size > 0, 1 / size, 0)
        scaled = dataclasses.replace(
            smoothed.program, basis=program.basis * inverse, reward=program.reward / standard.scale
        )
        # What one unit of each coordinate, and of the objective, is to the caller.
        eta_unit = standard.scale * inverse * smoothed.units.theta[:-1]
        gain_unit = standard.scale * smoothed.units.gain
        ridge = jnp.append(float(self.ridge) * eta_unit**2 / gain_unit, 0)
        lasso = jnp.append(float(self.lasso) * eta_unit / gain_unit, 0)

        def penalty(x: Position) -> Array:
            return ridge @ x**2 / 2 + lasso @ jnp.abs(x)

        def prox(x: Position, length: Array) -> Position:
            shrunk = x - jnp.clip(x, -length * lasso, length * lasso)
            return keep_feasible(shrunk / (1 + length * ridge))

        smoothed, descend = dataclasses.replace(smoothed, program=scaled), functools.partial(fista, prox)
        end = anneal(smoothed, x, descend, tolerance, self.max_steps, penalty)
        return eta_unit * end.best[:-1], end
