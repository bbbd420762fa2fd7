"""Total variation on many rows: screening, as for a box, but around two kinks.

At the optimum nearly every weight is at a limit or at 1. A row rises where e > η_f/2 and falls where
e < −η_f/2, so the band holds the rows that a pilot fit puts near either line.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from kcmc_jax.certificate import certify
from kcmc_jax.problem import Solution, Status, Theta
from kcmc_jax.program import Program, capped
from kcmc_jax.solvers.newton.band import solve_band
from kcmc_jax.solvers.newton.state import piece_slopes
from kcmc_jax.solvers.newton.subsample import Influence, fit_subsample, importance
from kcmc_jax.support.sharding import smallest_rows

_MAX_BAND_STEPS = 100
_MAX_ROUNDS = 4


class _Round(NamedTuple):
    solution: Solution
    distance: Float[Array, " n"]
    number: Int[Array, ""]


def solve_piecewise(
    program: Program, influence: Influence, size: int, tolerance: float, max_steps: int
) -> Solution:
    """Return a certified solution, which has not converged if the band missed the optimum."""
    score = importance(program, influence)
    pilot, steps = fit_subsample(program, score, size, max_steps)
    e, limited = program.residual(pilot.eta), capped(program)
    side, margin = _classify(program, e, pilot.eta_f)
    guess = jnp.where(
        side < 0, program.a - 1, jnp.where(program.boxed & (side > 0), program.b - 1, 0)
    )

    def attempt(last: _Round) -> _Round:
        index = smallest_rows(last.distance, program.shards, size)
        allowed = jnp.minimum(max_steps - last.solution.steps, _MAX_BAND_STEPS)
        change, weights, steps = solve_band(limited, e, guess, index, tolerance, allowed)
        theta, steps = Theta(pilot.eta + change.eta, change.eta_f), last.solution.steps + steps
        solution = certify(program, theta, weights, steps, tolerance, steps >= max_steps)
        # Rows that changed side come first in the next band.
        crossed = _classify(program, program.residual(theta.eta), theta.eta_f)[0] != side
        return _Round(
            solution, jnp.where(crossed, last.distance / 8, last.distance), last.number + 1
        )

    def missed(last: _Round) -> Array:
        return (last.solution.status == Status.stalled) & (last.number < _MAX_ROUNDS)

    zero = jnp.zeros((), e.dtype)
    nothing = Solution(zero, pilot, e, zero, steps, Status.stalled)
    distance = jnp.where(influence.leverage > 0, margin / jnp.sqrt(influence.leverage), jnp.inf)
    first = _Round(nothing, distance / program.mean(jnp.abs(e)), jnp.zeros_like(steps))
    return lax.while_loop(missed, attempt, first).solution


def _classify(program: Program, e: Array, eta_f: Array) -> tuple[Array, Array]:
    """Return 1 for a row that rises, −1 for one that falls, else 0; and its distance to a kink."""
    rise, fall = e - eta_f * piece_slopes(program)
    # With no upper limit, a row beyond the upper kink must be in the band.
    to_rise = jnp.abs(rise) if program.boxed else jnp.maximum(-rise, 0)
    return jnp.where(rise > 0, 1, jnp.where(fall < 0, -1, 0)), jnp.minimum(to_rise, jnp.abs(fall))
