"""A linear program solved exactly on a thin band of rows, with all the others merged into one.

Weights that are feasible for the merged program are feasible for the whole. Rows are chosen within
each shard, so that none crosses to another device.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kcmc_jax.certificate import feasible_weights, noise_floor
from kcmc_jax.problem import Theta
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.newton.initialization import Start, cold_start, warm_start
from kcmc_jax.solvers.newton.interior_point import follow_path
from kcmc_jax.support.linalg import weighted_sum
from kcmc_jax.support.sharding import put_rows, take_rows


def solve_band(
    program: Program,
    e: Float[Array, " n"],
    guess: Float[Array, " n"],
    index: Int[Array, "shards size"],
    tolerance: float,
    max_steps: Array,
) -> tuple[Theta, Float[Array, " n"], Int[Array, ""]]:
    """Return the change of η with the new η_f, feasible weights and the steps.

    Each shard's merged row moves its members together, from w = 1 out to their guessed limits.
    """
    shards, size = index.shape
    outside = put_rows(guess, index, jnp.zeros(index.shape, e.dtype)).reshape(shards, -1)
    # With the mass of one row and this span, the merged row is an ordinary one for the barrier,
    # and weighs in the whitening what its members did, so its rounding adds no false constraint.
    mass, span = 1 / len(e), jnp.full((shards, 1), math.sqrt(len(e)), e.dtype)
    pull = program.mass.reshape(shards, -1) * outside
    if program.divergence is not None:
        # With this span it also spends the budget that its members do.
        span = jnp.maximum(jnp.sum(jnp.abs(pull), axis=1, keepdims=True) / mass, 1)
    pull /= mass * span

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
        b=with_merged(program.b, 1 + span[:, 0]),
        divergence=program.divergence,
        boxed=True,
        shards=shards,
    )
    standard = standardise(reduced, recentre=False)
    band, floor = standard.program, noise_floor(program) / standard.scale
    theta, weights, steps = follow_path(band, _start(band), tolerance, floor, max_steps)
    weights = feasible_weights(reduced, standard, weights).reshape(shards, -1)
    spread = 1 + (weights[:, -1:] - 1) / span * outside
    return standard.restore(theta), put_rows(spread.ravel(), index, weights[:, :-1]), steps


def _start(band: Program) -> Start:
    """Start a box on the path at the mean stake of the band's own rows."""
    if band.divergence is not None:
        return cold_start(band)
    stakes = jnp.abs(band.reward * (band.b - band.a)).reshape(band.shards, -1)[:, :-1]
    return warm_start(band, jnp.mean(stakes))
