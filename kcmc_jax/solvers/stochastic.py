"""The minibatch solver."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from kcmc_jax.problem import Solution
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.base import Solver, check_count, check_tolerance
from kcmc_jax.solvers.recovery import conclude
from kcmc_jax.solvers.smoothing import Position, Smoothed, Units, choose_units, row_lengths

# The width of the kinks at which the certificate's weights are first sought.
FIRST_WIDTH = 0.25


class Walk(NamedTuple):
    """The optimiser's state. It moves η and the root of η_f, so η_f is never negative."""

    z: Position
    state: Any
    average: Position
    steps: Int[Array, ""]


class Stochastic(Solver):
    """Minibatch steps of an optax optimiser, averaged, and then certified on all rows.

    The optimiser sees a whitened problem in which θ and the loss are of size 1, so one learning
    rate serves any unit of outcome. Rows are drawn in proportion to their influence.

    Args:
        optimizer: any optax optimiser. By default Adam, with a rate that falls from 0.05 to 0.
            Build it once: each new optimiser object costs a new compilation.
        batch_size: the rows drawn for each step.
        steps: how many steps to take. The last quarter of them are averaged.
        seed: the seed of the draws.
        tolerance: the gap that counts as converged, as a share of the bound's distance from the
            estimate with no confounding.

    Example:
        >>> Stochastic(optax.sgd(0.05), batch_size=128).steps
        2000
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    batch_size: int = eqx.field(static=True, default=512)
    steps: int = eqx.field(static=True, default=2000)
    seed: int = eqx.field(static=True, default=0)
    tolerance: float = eqx.field(static=True, default=1e-2)

    def __check_init__(self) -> None:
        check_optimizer(self.optimizer)
        check_count("batch_size", self.batch_size)
        check_count("steps", self.steps)
        check_count("seed", self.seed, least=0)
        # None, which other solvers take for their default, is no tolerance here.
        check_tolerance("None" if self.tolerance is None else self.tolerance)

    def solve(self, program: Program) -> Solution:
        standard = standardise(program)
        units, x = choose_units(standard.program)
        smoothed = Smoothed.build(standard.program, units)
        walk = walk_on(self, smoothed.program, units, start_walk(self, x), self.steps)
        # An optimiser that diverged leaves the start, whose bound is as valid.
        gains = lax.map(lambda x: smoothed.gain_and_error(x)[0], jnp.stack([walk.average, x]))
        x = jnp.where(gains[0] <= gains[1], walk.average, x)
        eta = standard.restore(units.to_theta(x)).eta
        start = dataclasses.replace(smoothed, width=FIRST_WIDTH * smoothed.width), x
        return conclude(program, standard, eta, start, self.tolerance, walk.steps, True)


def check_optimizer(optimizer: object) -> None:
    """Refuse what is neither None nor an optax optimiser."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "`optimizer` must be an optax optimiser such as optax.adam(0.01). "
            f"Got {optimizer!r:.60}."
        )


def start_walk(solver: Stochastic, x: Position) -> Walk:
    """Start at `x`, but off η_f = 0, where the root has no gradient."""
    z = x.at[-1].set(jnp.sqrt(jnp.maximum(x[-1], 0.01)))
    return Walk(z, _optimizer(solver).init(z), x, jnp.int32(0))


def walk_on(
    solver: Stochastic, program: Program, units: Units, walk: Walk, until: int | Array
) -> Walk:
    """Take steps on the rows of a capped program, until `until` have been taken in all."""
    optimizer, size, key = _optimizer(solver), solver.batch_size, jax.random.key(solver.seed)
    influence = _influence(program)
    ladder = jnp.cumsum(program.mass * influence)
    unaveraged = 3 * solver.steps // 4

    def step(walk: Walk) -> Walk:
        # One row from each of `size` equal slices, which varies less than independent draws.
        offsets = jax.random.uniform(jax.random.fold_in(key, walk.steps), (size,), ladder.dtype)
        rungs = (jnp.arange(1, size + 1, dtype=ladder.dtype) - offsets) * (ladder[-1] / size)
        rows = jnp.minimum(jnp.searchsorted(ladder, rungs), len(ladder) - 1)
        batch = dataclasses.replace(
            program,
            mass=ladder[-1] / (size * influence[rows]),
            **{name: getattr(program, name)[rows] for name in ("reward", "basis", "a", "b")},
        )

        def loss(z: Position) -> Array:
            theta = units.to_theta(_position(z))
            return batch.gain(batch.residual(theta.eta), theta.eta_f) / units.gain

        value, grad = jax.value_and_grad(loss)(walk.z)
        update, state = optimizer.update(
            grad, walk.state, walk.z, value=value, grad=grad, value_fn=loss
        )
        z, steps = optax.apply_updates(walk.z, update), walk.steps + 1
        count = jnp.maximum(steps - unaveraged, 1).astype(ladder.dtype)
        return Walk(z, state, walk.average + (_position(z) - walk.average) / count, steps)

    return lax.while_loop(lambda walk: walk.steps < until, step, walk)


def _optimizer(solver: Stochastic) -> optax.GradientTransformationExtraArgs:
    default = optax.adam(optax.cosine_decay_schedule(0.05, solver.steps), b2=0.99)
    return optax.with_extra_args_support(solver.optimizer or default)


def _position(z: Position) -> Position:
    return z.at[-1].set(z[-1] ** 2)


def _influence(program: Program) -> Float[Array, " n"]:
    """Return a guess at the size of each row's gradient, ‖ψ‖·|w − 1|, kept away from 0."""
    reach = program.b - program.a if program.boxed else 1 + jnp.abs(program.reward)
    size = row_lengths(program) * reach
    mean = program.mean(size)
    return 0.25 + size / jnp.where(mean > 0, mean, 1)
