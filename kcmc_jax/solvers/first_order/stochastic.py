"""The minibatch solver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from kcmc_jax.problem import Solution
from kcmc_jax.program import Program, standardise
from kcmc_jax.solvers.base import Solver, check_tolerance
from kcmc_jax.solvers.first_order.minibatch import Sampler, take_step
from kcmc_jax.solvers.first_order.primal_recovery import conclude, recover
from kcmc_jax.solvers.first_order.smoothing import Position, Smoothed, smooth
from kcmc_jax.support.checks import check_count, plain_scalar
from kcmc_jax.support.optimizers import adapt, check_optimizer


class _Walk(NamedTuple):
    """The optimiser moves η and the root of η_f, so η_f is never negative."""

    z: Position
    state: Any
    average: Position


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

    Examples:
        >>> Stochastic(optax.sgd(0.05), batch_size=128).steps
        5000
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    batch_size: int = eqx.field(static=True, default=512, converter=plain_scalar)
    steps: int = eqx.field(static=True, default=5000, converter=plain_scalar)
    seed: int = eqx.field(static=True, default=0, converter=plain_scalar)
    tolerance: float = eqx.field(static=True, default=1e-2, converter=plain_scalar)

    def __check_init__(self) -> None:
        check_optimizer(self.optimizer)
        check_count("batch_size", self.batch_size)
        check_count("steps", self.steps)
        check_count("seed", self.seed, least=0)
        check_tolerance(self.tolerance, optional=False)

    def _solve(self, program: Program) -> Solution:
        standard = standardise(program)
        smoothed, x = smooth(standard.program)
        x = walk(self, smoothed, x)
        eta = standard.restore(smoothed.units.to_theta(x)).eta
        narrowed, end = recover(smoothed, x, self.tolerance)
        weights, steps = narrowed.weights(end), jnp.int32(self.steps)
        return conclude(program, standard, eta, weights, steps, self.tolerance, out_of_steps=True)


def walk(solver: Stochastic, smoothed: Smoothed, start: Position) -> Position:
    """Return the average position of the solver's steps on the gain, which is not smoothed.

    The program is capped, so the gain is finite even where the conjugate of f is not.
    """
    default = optax.adam(optax.cosine_decay_schedule(0.05, solver.steps), b2=0.99)
    optimizer, units = adapt(solver.optimizer or default), smoothed.units
    sampler, key = Sampler.build(smoothed.program), jax.random.key(solver.seed)

    def step(number: Array, last: _Walk) -> _Walk:
        _, batch = sampler.draw(jax.random.fold_in(key, number), solver.batch_size)

        def loss(z: Position) -> Array:
            theta = units.to_theta(_position(z))
            return batch.gain(batch.residual(theta.eta), theta.eta_f) / units.gain

        z, state = take_step(optimizer, loss, last.z, last.state)
        count = jnp.maximum(number + 1 - 3 * solver.steps // 4, 1).astype(z.dtype)
        return _Walk(z, state, last.average + (_position(z) - last.average) / count)

    # At η_f = 0 its root has no gradient.
    z = start.at[-1].set(jnp.sqrt(jnp.maximum(start[-1], 0.01)))
    end = lax.fori_loop(0, solver.steps, step, _Walk(z, optimizer.init(z), start)).average
    # An optimiser that diverged leaves the start, whose bound is as valid.
    gains = lax.map(lambda x: smoothed.gain_and_error(x)[0], jnp.stack([end, start]))
    return jnp.where(gains[0] <= gains[1], end, start)


def _position(z: Position) -> Position:
    # A slack budget sends η_f to 0, where the gradient of e/η_f would overflow.
    return z.at[-1].set(z[-1] ** 2 + jnp.finfo(z.dtype).eps)
