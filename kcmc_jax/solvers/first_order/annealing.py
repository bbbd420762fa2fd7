"""The outer loop of the full-batch first-order solvers: the proximal method of multipliers.

Each stage minimises a smoothed gain, then centres the smoothing on the weights it found and
narrows it. Moving the centre removes the error that narrowing alone would need a far stiffer
problem to remove. A last, wide stage moves the weights onto the constraints.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.problem import Solution
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.first_order.penalty import Penalty
from kcmc_jax.solvers.first_order.primal_recovery import conclude
from kcmc_jax.solvers.first_order.smoothing import Position, Smoothed, smooth

_STAGE_STEPS = 300
# Stop after this many stages in which neither the objective nor the error fell.
_PATIENCE = 8

# From a start, a size of gradient to reach and a limit on the steps, to the position reached,
# the size of its gradient and the steps taken.
Descent = Callable[[Smoothed, Position, Array, Array], tuple[Position, Array, Array]]


class Annealed(NamedTuple):
    """The next stage, centred on the latest weights, and the best position so far."""

    smoothed: Smoothed
    x: Position
    best: Position
    objective: Float[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    idle: Int[Array, ""]
    settled: Bool[Array, ""]
    restored: Bool[Array, ""]


def solve_in_stages(
    program: Program, descend: Descent, tolerance: float, max_steps: int
) -> Solution:
    """Return the certified answer of `anneal` on the standardised program."""
    standard = standardise(program)
    smoothed, x = smooth(standard.program)
    end = anneal(smoothed, x, descend, tolerance, max_steps)
    eta = standard.restore(smoothed.units.to_theta(end.best)).eta
    spent = end.steps >= max_steps
    return conclude(program, standard, eta, end.smoothed.centre, end.steps, tolerance, spent)


def anneal(
    smoothed: Smoothed,
    x: Position,
    descend: Descent,
    tolerance: float,
    max_steps: int,
    penalty: Penalty | None = None,
) -> Annealed:
    """Run stages until the error is well below `tolerance` times the gain."""

    def stage(last: Annealed) -> Annealed:
        restoring = last.settled | (last.idle >= _PATIENCE) | (last.steps >= max_steps)
        # Widen the smoothing, so that many rows help to restore feasibility.
        wide = jnp.maximum(0.03 / jnp.maximum(last.error, tolerance / 100), last.smoothed.width)
        now = dataclasses.replace(
            last.smoothed, width=jnp.where(restoring, wide, last.smoothed.width)
        )
        target = jnp.where(restoring, tolerance / 1000, last.error / 4)
        allowed = jnp.where(
            restoring, _STAGE_STEPS, jnp.minimum(max_steps - last.steps, _STAGE_STEPS)
        )
        x, unmet, steps = descend(now, last.x, target, allowed)
        gain, forgone = now.gain_and_error(x)
        # The gradient's share of the error assumes, cautiously, an optimum 0.25 units away.
        error, objective = forgone + unmet / 4, gain
        settled = error <= tolerance * gain / 4
        if penalty is not None:
            # The certificate does not cover the penalised optimum, so bound its error here.
            objective += penalty.value(x)
            settled &= penalty.gap(now, x) <= tolerance * objective
        better = objective < last.objective
        progress = (objective < last.objective - tolerance * gain / 16) | (error < last.error / 2)
        # While the gradient dominates the error, less smoothing would only slow the descent.
        width = jnp.where(forgone > unmet / 4, now.width / 3, now.width)
        new = Annealed(
            dataclasses.replace(now.recentred(x), width=width),
            x,
            jnp.where(better, x, last.best),
            jnp.where(better, objective, last.objective),
            error,
            last.steps + jnp.maximum(steps, 1),
            jnp.where(progress, 0, last.idle + 1),
            settled,
            restoring,
        )
        # The last stage only restores feasibility, so keep its weights and not its θ.
        kept = last._replace(smoothed=new.smoothed, restored=restoring)
        return jax.tree.map(lambda old, new: jnp.where(restoring, old, new), kept, new)

    one, zero, no = jnp.ones_like(smoothed.width), jnp.int32(0), jnp.array(False)
    first = Annealed(smoothed, x, x, jnp.inf * one, one / 8, zero, zero, no, no)
    return lax.while_loop(lambda state: ~state.restored, stage, first)
