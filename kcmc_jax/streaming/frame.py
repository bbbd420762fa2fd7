"""The standardised program of a whole stream, seen one chunk or one sample at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kcmc_jax.models import Model
from kcmc_jax.problem import Problem
from kcmc_jax.program import Program
from kcmc_jax.streaming.source import Rows, Source, chunk_rows
from kcmc_jax.support.compiling import quick_jit
from kcmc_jax.support.linalg import whiten

# The expected size of the sample. It is padded to whole chunks, so its shape seldom changes.
_SAMPLE_CHUNKS = 7.5


class Frame(NamedTuple):
    """What `standardise` would find if it could see all the rows, and their number and weight."""

    model: Model
    transform: Float[Array, "D D"]
    origin: Float[Array, " D"]
    scale: Float[Array, ""]
    weight: Float[Array, ""]
    length: int

    def program(self, rows: Rows) -> Program:
        """Return the program of some rows, in the caller's basis."""
        return Program.build(Problem(*rows), self.model)

    def standard(self, rows: Rows) -> Program:
        """Return the program of some rows, standardised as part of the whole."""
        program = self.program(rows)
        reward = -program.residual(self.origin) / self.scale
        return dataclasses.replace(program, basis=program.basis @ self.transform, reward=reward)

    def share(self, rows: Rows) -> Float[Array, ""]:
        """Return the part of all the weight that some rows hold."""
        return jnp.sum(rows.sample_weight) / self.weight


def fit_frame(source: Source, model: Model) -> Frame:
    """Whiten the basis and fit the reward by least squares, in one pass."""
    triangle, weight, count = None, 0.0, 0
    for rows in source.chunks():
        if triangle is None:
            triangle = np.zeros((max(rows.basis.shape[1], 1) + 1,) * 2)
        triangle = np.asarray(_absorb(triangle, rows, model))
        weight += rows.sample_weight.sum()
        count += int(np.count_nonzero(rows.sample_weight))
    transform, origin = _fit(triangle / np.sqrt(weight))
    return Frame(model, transform, origin, jnp.ones(()), jnp.asarray(weight), count)


def draw_sample(source: Source, frame: Frame, seed: int) -> Rows:
    """Draw rows that stand for the stream, whatever its order. A short stream is kept whole.

    A row's chance grows with its leverage, so that a column which few rows use is not missed.
    """
    rng, parts = np.random.default_rng(seed), []
    for rows in source.chunks():
        wanted = _SAMPLE_CHUNKS * chunk_rows(rows.basis)
        chance = np.minimum(wanted * np.asarray(_importance(frame, rows)), 1)
        chance = np.where(frame.length <= wanted, chance > 0, chance)
        drawn = rng.random(len(chance)) < chance
        part = rows.take(drawn)
        parts.append(part._replace(sample_weight=part.sample_weight / chance[drawn]))
    return Rows.join(parts).padded(len(rows.outcome))


def tally(source: Source, frame: Frame, measure: Callable[[Rows], tuple[Any, Any]]) -> Any:
    """Take one pass. `measure` gives two trees for a chunk, of means and of maxima."""
    means = maxima = None
    for rows in source.chunks():
        share = rows.sample_weight.sum() / float(frame.weight)
        part, top = jax.device_get(measure(rows))
        part = jax.tree.map(lambda x, share=share: share * x, part)
        means = part if means is None else jax.tree.map(np.add, means, part)
        maxima = top if maxima is None else jax.tree.map(np.maximum, maxima, top)
    return means, maxima


@quick_jit
def _absorb(triangle: Array, rows: Rows, model: Model) -> Array:
    """Update the R of a QR factorisation of [ψ, r]. A Gram matrix would keep half the digits."""
    program = Program.build(Problem(*rows), model)
    columns = jnp.column_stack([program.basis, program.reward])
    weighted = jnp.sqrt(rows.sample_weight * program.room)[:, None] * columns
    return jnp.linalg.qr(jnp.concatenate([triangle, weighted]), mode="r")


@quick_jit
def _fit(triangle: Array) -> tuple[Array, Array]:
    white, transform = whiten(triangle[:, :-1], jnp.ones(len(triangle)))
    return transform, transform @ (triangle[:, -1] @ white)


@quick_jit
def _importance(frame: Frame, rows: Rows) -> Float[Array, " n"]:
    """Return shares that sum to at most 1 over the stream: half by weight, half by leverage."""
    standard = frame.standard(rows)
    rank = jnp.maximum(jnp.sum(jnp.any(frame.transform != 0, axis=0)), 1)
    leverage = standard.room * jnp.sum(standard.basis**2, axis=1) / rank
    return rows.sample_weight / frame.weight * (1 + leverage) / 2
