"""The outer loop of the full-batch first-order solvers: the proximal method of multipliers.

Each stage minimises a smoothed gain, then centres the smoothing on the weights it found and
narrows it. Moving the centre removes the error that narrowing alone would need a far stiffer
problem to remove.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.solvers.smoothing import Position, Smoothed

_STAGE_STEPS = 300
# Stop after this many stages in which neither the objective nor the error fell.
_PATIENCE = 4

# From a start, a size of gradient to reach and a limit on the steps, to the position reached,
# the size of its gradient and the steps taken.
Descent = Callable[[Smoothed, Position, Array, Array], tuple[Position, Array, Array]]


class Annealed(NamedTuple):
    """The last stage, and the position of the least objective so far."""

    smoothed: Smoothed
    x: Position
    best: Position
    objective: Float[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    idle: Int[Array, ""]
    settled: Bool[Array, ""]


def anneal(
    smoothed: Smoothed,
    x: Position,
    descend: Descent,
    tolerance: float,
    max_steps: int,
    penalty: Callable[[Position], Array | float] = lambda _: 0.0,
) -> Annealed:
    """Run stages until the estimated error is well below `tolerance` times the gain."""

    def stage(last: Annealed) -> Annealed:
        now = last.smoothed
        allowed = jnp.minimum(max_steps - last.steps, _STAGE_STEPS)
        x, unmet, steps = descend(now, last.x, last.error / 4, allowed)
        gain, forgone = now.gain_and_error(x)
        # The gradient counts as if the optimum were a quarter of a unit away, which is far.
        error, objective = forgone + unmet / 4, gain + penalty(x)
        better = objective < last.objective
        progress = (objective < last.objective - tolerance * gain / 16) | (error < last.error / 2)
        # While the gradient is what is left, a narrower kink would only slow the descent.
        width = jnp.where(forgone > unmet / 4, now.width / 3, now.width)
        return Annealed(
            dataclasses.replace(now, centre=now.weights(x), width=width),
            x,
            jnp.where(better, x, last.best),
            jnp.where(better, objective, last.objective),
            error,
            last.steps + jnp.maximum(steps, 1),
            jnp.where(progress, 0, last.idle + 1),
            error <= tolerance * gain / 4,
        )

    def unfinished(state: Annealed) -> Array:
        return ~state.settled & (state.idle < _PATIENCE) & (state.steps < max_steps)

    one, zero = jnp.ones_like(smoothed.width), jnp.int32(0)
    first = Annealed(smoothed, x, x, jnp.inf * one, one / 8, zero, zero, jnp.array(False))
    return lax.while_loop(unfinished, stage, first)
