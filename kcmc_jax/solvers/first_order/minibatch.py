"""Minibatches of a program's rows, and steps of an optax optimiser on them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kcmc_jax.program import Program
from kcmc_jax.solvers.first_order.smoothing import row_lengths


class Sampler(NamedTuple):
    """Draws rows in proportion to their influence, and weighs them so that means are unbiased."""

    program: Program
    influence: Float[Array, " n"]
    ladder: Float[Array, " n"]

    @classmethod
    def build(cls, program: Program) -> Self:
        """Take for the influence a guess at ‖ψ‖·|w − 1|, the size of a row's gradient."""
        reach = program.b - program.a if program.boxed else 1 + jnp.abs(program.reward)
        size = row_lengths(program) * reach
        mean = program.mean(size)
        influence = 0.25 + size / jnp.where(mean > 0, mean, 1)
        return cls(program, influence, jnp.cumsum(program.mass * influence))

    def draw(self, key: PRNGKeyArray, size: int) -> tuple[Int[Array, " size"], Program]:
        """Return the numbers of `size` rows, and the program of those rows."""
        ladder = self.ladder
        # One row from each of `size` equal slices, which varies less than independent draws.
        offsets = jax.random.uniform(key, (size,), ladder.dtype)
        rungs = (jnp.arange(1, size + 1, dtype=ladder.dtype) - offsets) * (ladder[-1] / size)
        rows = jnp.minimum(jnp.searchsorted(ladder, rungs), len(ladder) - 1)
        taken = {name: getattr(self.program, name)[rows] for name in ("reward", "basis", "a", "b")}
        mass = ladder[-1] / (size * self.influence[rows])
        return rows, dataclasses.replace(self.program, mass=mass, **taken)


def take_step(
    optimizer: optax.GradientTransformationExtraArgs,
    loss: Callable[[Any], Array],
    params: Any,
    state: Any,
) -> tuple[Any, Any]:
    """Return the parameters and the state after one step, with what a line search may ask for."""
    value, grad = jax.value_and_grad(loss)(params)
    update, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, update), state
