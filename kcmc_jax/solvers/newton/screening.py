"""Box models on many rows: solve exactly on a thin band of rows, and merge the rest.

At the optimum nearly every weight sits at a limit, and a rough fit tells which (Portnoy and
Koenker, 1997). Weights that are feasible for the merged program are feasible for the whole, and
the bound is evaluated on all rows, so a wrong guess shows as a gap and never as a wrong answer.

Rows are chosen within each shard, so that none crosses to another device.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from kcmc_jax.certificate import certify, feasible_weights, noise_floor
from kcmc_jax.problem import Solution, Status, Theta
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.newton.initialization import warm_start
from kcmc_jax.solvers.newton.interior_point import follow_path
from kcmc_jax.solvers.newton.pilot_fit import PilotFit, refine
from kcmc_jax.support.linalg import weighted_sum
from kcmc_jax.support.sharding import put_rows, smallest_rows, take_rows

_MAX_BAND_STEPS = 40
_MAX_ROUNDS = 3


class _Round(NamedTuple):
    solution: Solution
    distance: Float[Array, " n"]
    number: Int[Array, ""]


def band_size(rows: int, columns: int) -> int:
    """Return how many of a shard's rows the band holds, or 0 if screening would not pay.

    The band must outnumber the columns many times to hold every doubtful row. Beyond that, a wider
    one allows a rougher fit, and so fewer passes over all the rows.
    """
    size = max(40 * columns, int(0.8 * columns**0.5 * rows**0.6), 512)
    return size if rows >= 4 * size else 0


def solve_screened(
    program: Program, pilot: PilotFit, size: int, tolerance: float, max_steps: int
) -> tuple[Solution, PilotFit]:
    """Return a certified solution, which has not converged if the band missed the optimum."""
    pilot, e, steps = refine(program, pilot, size, max_steps)
    guess = jnp.where(e > 0, program.b - 1, jnp.where(e < 0, program.a - 1, 0))

    def attempt(last: _Round) -> _Round:
        allowed = jnp.minimum(max_steps - last.solution.steps, _MAX_BAND_STEPS)
        index = smallest_rows(last.distance, program.shards, size)
        change, weights, steps = _solve_band(program, e, guess, index, tolerance, allowed)
        theta, steps = Theta(pilot.eta + change, zero), last.solution.steps + steps
        solution = certify(program, theta, weights, steps, tolerance, steps >= max_steps)
        # Rows that changed side come first in the next band.
        crossed = guess * program.residual(theta.eta) < 0
        return _Round(
            solution, jnp.where(crossed, last.distance / 8, last.distance), last.number + 1
        )

    def missed(last: _Round) -> Array:
        return (last.solution.status == Status.stalled) & (last.number < _MAX_ROUNDS)

    zero = jnp.zeros((), e.dtype)
    nothing = Solution(zero, Theta(pilot.eta, zero), e, zero, steps, Status.stalled)
    distance = jnp.where(pilot.reach > 0, jnp.abs(e) / pilot.reach, jnp.inf)
    first = _Round(nothing, distance / program.mean(jnp.abs(e)), jnp.zeros_like(steps))
    return lax.while_loop(missed, attempt, first).solution, pilot


def _solve_band(
    program: Program,
    e: Float[Array, " n"],
    guess: Float[Array, " n"],
    index: Int[Array, "shards size"],
    tolerance: float,
    max_steps: Array,
) -> tuple[Float[Array, " D"], Float[Array, " n"], Int[Array, ""]]:
    """Return the change of η, feasible weights and the steps, with all but the band merged.

    Each shard's merged row moves its members together, from w = 1 out to their guessed limits.
    """
    shards, size = index.shape
    outside = put_rows(guess, index, jnp.zeros(index.shape, e.dtype)).reshape(shards, -1)
    # With the mass of one row and this span, the merged row is an ordinary one for the barrier,
    # and weighs in the whitening what its members did, so its rounding adds no false constraint.
    mass, span = 1 / len(e), math.sqrt(len(e))
    pull = program.mass.reshape(shards, -1) * outside * span

    def with_merged(x: Array, merged: Array | float) -> Array:
        band = take_rows(x, index).reshape(shards, size, *x.shape[1:])
        merged = jnp.broadcast_to(jnp.asarray(merged, x.dtype), band[:, 0].shape)
        return jnp.concatenate([band, merged[:, None]], axis=1).reshape(-1, *x.shape[1:])

    merged_basis = weighted_sum(pull, program.basis.reshape(*pull.shape, -1))
    reduced = Program(
        reward=-with_merged(e, jnp.sum(pull * e.reshape(pull.shape), axis=1)),
        basis=with_merged(program.basis, merged_basis),
        mass=with_merged(program.mass, mass),
        a=with_merged(program.a, 1),
        b=with_merged(program.b, 1 + span),
        divergence=None,
        boxed=True,
        shards=shards,
    )
    standard = standardise(reduced, recentre=False)
    band = standard.program
    stakes = jnp.abs(band.reward * (band.b - band.a)).reshape(shards, -1)[:, :-1]
    floor = noise_floor(program) / standard.scale
    start = warm_start(band, jnp.mean(stakes))
    theta, weights, steps = follow_path(band, start, tolerance, floor, max_steps)
    weights = feasible_weights(band, weights).reshape(shards, -1)
    spread = 1 + (weights[:, -1:] - 1) / span * outside
    return standard.restore(theta).eta, put_rows(spread.ravel(), index, weights[:, :-1]), steps
