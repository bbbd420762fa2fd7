"""A pilot fit under a divergence: the solution on an importance sample of the rows.

A divergence loads its weights on a few rows with a long ψ or a large residual, which a uniform
sample would miss. Nothing here needs to be right: a poor fit costs time, never accuracy.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kcmc_jax.problem import Theta
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.newton.initialization import cold_start
from kcmc_jax.solvers.newton.interior_point import follow_path
from kcmc_jax.support.linalg import gram, inverse_root
from kcmc_jax.support.sharding import smallest_rows, take_rows

# 2³² over the golden ratio. Its multiples spread evenly, whatever the order of the rows.
_GOLDEN = 2654435769
# The barrier aims a hundred times lower, which is about the sample's own error.
_TOLERANCE = 0.1
_MAX_STEPS = 40


class Influence(NamedTuple):
    """The squared length of each row's whitened ψ, and its least-squares residual."""

    leverage: Float[Array, " n"]
    e: Float[Array, " n"]


def measure_influence(program: Program) -> Influence:
    """Return what tells which rows can move the fit. It is much the same at every level."""
    free = (program.b > program.a).astype(program.mass.dtype)
    root = inverse_root(gram(program.basis, program.mass * free))
    fit = root.T @ (root @ program.moments(free * program.reward))
    return Influence(free * jnp.sum((program.basis @ root.T) ** 2, axis=1), program.residual(fit))


def importance(program: Program, influence: Influence) -> Float[Array, " n"]:
    """Return each row's share in the variance of the fit, roughly."""
    free = program.b > program.a
    parts = (jnp.where(free, x, 0) for x in (influence.leverage, influence.e**2))
    return program.mass * sum(
        x / jnp.maximum(program.mean(x), jnp.finfo(x.dtype).tiny) for x in parts
    )


def fit_subsample(
    program: Program, score: Float[Array, " n"], size: int, max_steps: int | Array
) -> tuple[Theta, Int[Array, ""]]:
    """Return θ of a `priority_sample`, and the steps taken."""
    standard = standardise(priority_sample(program, score, size)[1])
    sample, floor = standard.program, jnp.asarray(program.eps, score.dtype)
    allowed = jnp.minimum(max_steps, _MAX_STEPS)
    theta, _, steps = follow_path(sample, cold_start(sample), _TOLERANCE, floor, allowed)
    return standard.restore(theta), steps


def priority_sample(
    program: Program, score: Float[Array, " n"], size: int
) -> tuple[Int[Array, "shards size"], Program]:
    """Draw `size` rows a shard in proportion to `score`, and return their places and program.

    Its masses are unbiased, and the highest scores are sure to be drawn (
    Duffield, Lund and Thorup, 2007).
    """
    counter = jnp.arange(1, len(score) + 1, dtype=jnp.uint32) * jnp.uint32(_GOLDEN)
    rank = counter.astype(score.dtype) / 2.0**32 / score
    index = smallest_rows(rank, program.shards, size)
    threshold = jnp.max(take_rows(rank, index).reshape(index.shape), axis=1, keepdims=True)
    chance = (threshold * take_rows(score, index).reshape(index.shape)).ravel()
    names = "reward", "basis", "mass", "a", "b"
    rows: dict[str, Any] = {name: take_rows(getattr(program, name), index) for name in names}
    rows["mass"] /= jnp.where(chance < 1, chance, 1)
    return index, dataclasses.replace(program, **rows)
