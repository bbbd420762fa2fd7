"""A quick rough fit of a box model, good enough to tell which rows lie near their kinks.

Newton's method on an importance sample gives a start and a Hessian. BFGS on all rows follows, on
the loss with slightly rounded kinks, at two products with the basis a step. Nothing here needs to
be right: a poor fit costs time, and the certificate catches it.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from kcmc_jax.program import Program
from kcmc_jax.solvers.newton.subsample import priority_sample
from kcmc_jax.support.linalg import gram, inverse_root, transposed
from kcmc_jax.support.sharding import take_rows

_MAX_STEPS = 40
_SAMPLE_STEPS = 5


class PilotFit(NamedTuple):
    """A rough fit and what was learned on the way, from which a nearby level can start.

    `reach` is how far each row's residual moves for a typical error in η, up to a common factor.
    Along a sweep, `places` holds the quantiles of the last two solutions, NaN until there are any,
    and `change` is how η moved between them.
    """

    eta: Float[Array, " D"]
    inverse_hessian: Float[Array, "D D"]
    reach: Float[Array, " n"]
    places: Float[Array, " 2"]
    change: Float[Array, " D"]


class _Descent(NamedTuple):
    eta: Float[Array, " D"]
    e: Float[Array, " n"]
    inverse_hessian: Float[Array, "D D"]
    move: Float[Array, " D"]
    gradient: Float[Array, " D"]
    calm: Int[Array, ""]
    steps: Int[Array, ""]


class _Rounded(NamedTuple):
    """The box's loss, with each row's kink rounded over a width in proportion to its reach."""

    program: Program
    share: Float[Array, " n"]
    level: Float[Array, " n"]
    closeness: Float[Array, " n"]

    @classmethod
    def build(cls, program: Program, reach: Float[Array, " n"]) -> Self:
        share = _shares(program)
        level = (1 - program.a) / jnp.where(share > 0, program.b - program.a, 1)
        return cls(program, share, level, jnp.where(reach > 0, 1 / reach, 0))

    def noise(self, e: Float[Array, " n"]) -> Float[Array, ""]:
        """Return the typical |e| over the reach, as a mean of roots, which outliers move little."""
        return self.program.mean(self.share * jnp.sqrt(jnp.abs(e) * self.closeness)) ** 2

    def slopes(self, e: Float[Array, " n"], width: Array) -> Float[Array, " n"]:
        """Return the slope of each row's loss."""
        return self.share * (jnp.clip(0.5 + self.closeness * e / width, 0, 1) - self.level)

    def step_length(self, e: Array, change: Array, width: Array, first_slope: Array) -> Array:
        """Return how far to go along `change`, by one secant step."""
        slope = self.program.mean(change * self.slopes(e + change, width))
        return 1 / jnp.maximum(1 - slope / first_slope, 0.25)


def fit_pilot(program: Program, size: int) -> PilotFit:
    """Return a first fit from `size` rows of each shard."""
    eta, root = _least_squares(program, size)
    share, length = _shares(program), _lengths(program.basis, root)
    # Influential rows get a wider margin, because misplacing one moves the whole fit.
    influence = share * length
    reach = length * jnp.sqrt(jnp.sqrt(1 + influence / program.mean(influence)))
    reach = jnp.where(share > 0, reach, 0)
    index, sample = priority_sample(program, program.mass * influence, size)
    eta, inverse = _fit_sample(_Rounded.build(sample, take_rows(reach, index)), eta, root.T @ root)
    return PilotFit(eta, inverse, reach, jnp.full(2, jnp.nan, eta.dtype), jnp.zeros_like(eta))


def _least_squares(program: Program, size: int) -> tuple[Float[Array, " D"], Float[Array, "D D"]]:
    """Return a weighted fit to a uniform sample, and the root of the inverse of its Gram matrix.

    The noise of a row grows with its length, as both carry π/p, so the weights are 1/‖ψ‖, with
    lengths measured by that same matrix. A few rounds come near this fixed point.
    """
    rows = len(program.reward) // program.shards
    # One row from each stretch, at a place that no periodic order of the rows can follow.
    places = (np.arange(size) + np.random.default_rng(0).random(size)) * (rows / size)
    index = jnp.broadcast_to(places.astype(np.int32), (program.shards, size))
    columns = program.basis, program.reward, program.mass * _shares(program)
    basis, reward, mass = (take_rows(x, index) for x in columns)
    mass *= rows / size

    def reweigh(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root = inverse_root(gram(basis, state[0], by_columns))
        length = _lengths(basis, root)
        return jnp.where(length > 0, mass / length, 0), state[0], root

    by_columns, identity = transposed(basis), jnp.eye(basis.shape[1], dtype=basis.dtype)
    _, weight, root = lax.fori_loop(0, 3, reweigh, (mass, mass, identity))
    eta = root.T @ (root @ (by_columns @ (weight * reward)))
    return jnp.where(jnp.isfinite(eta), eta, 0), root


def _fit_sample(loss: _Rounded, eta: Array, inverse: Array) -> tuple[Array, Array]:
    """Return η after some Newton steps, and the inverse of a kernel Hessian, over 4·noise."""
    sample, columns = loss.program, transposed(loss.program.basis)

    def step(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        e = sample.residual(last[0])
        noise = loss.noise(e)
        # Cauchy's kernel, whose tails leave some curvature on a column of a few rows.
        density = loss.closeness / (1 + (2 * loss.closeness * e / noise) ** 2) * (8 / np.pi)
        root = inverse_root(gram(sample.basis, sample.mass * loss.share * density, columns))
        inverse, gradient = root.T @ root, columns @ (sample.mass * loss.slopes(e, noise / 2))
        direction = -4 * noise * inverse @ gradient
        length = loss.step_length(e, sample.basis @ direction, noise / 2, gradient @ direction)
        new = last[0] + length * direction, inverse
        return jax.tree.map(lambda x, y: jnp.where(jnp.isfinite(length), x, y), new, last)

    return lax.fori_loop(0, _SAMPLE_STEPS, step, (eta, inverse))


def extrapolate(program: Program, pilot: PilotFit) -> PilotFit:
    """Move the fit along the line through the last two solutions of a sweep, if that is near."""
    before, last = pilot.places
    ahead = (_place(program) - last) / (last - before)
    return pilot._replace(eta=pilot.eta + jnp.where(jnp.abs(ahead) < 3, ahead, 0) * pilot.change)


def record(
    program: Program, last: PilotFit, learned: PilotFit, eta: Float[Array, " D"]
) -> PilotFit:
    """Return the start for the next level of a sweep. A level with bad input leaves no trace."""
    places = jnp.stack([last.places[1], _place(program)])
    pilot = PilotFit(eta, learned.inverse_hessian, last.reach, places, eta - last.eta)
    sound = jnp.isfinite(jnp.sum(eta) + jnp.sum(learned.inverse_hessian) + places[1])
    kept = jax.tree.map(lambda new, old: jnp.where(sound, new, old), pilot, last)
    return kept._replace(reach=last.reach)


def refine(
    program: Program, pilot: PilotFit, band: int, max_steps: int
) -> tuple[PilotFit, Float[Array, " n"], Int[Array, ""]]:
    """Descend until few rows change side, and return the fit, its residuals and the steps."""
    loss, e = _Rounded.build(program, pilot.reach), program.residual(pilot.eta)
    band_share = band * program.shards / len(e)
    # The fit has settled after two steps in a row that move so few rows across the kink. A thin
    # band allows more, since a step on all rows then costs more than a band that misses.
    few = band * program.shards * np.clip(1 / (640 * band_share), 1 / 48, 1 / 12)

    def step(state: _Descent) -> _Descent:
        noise = loss.noise(state.e)
        # The rounding spans a quarter of the band.
        width = 0.7 * band_share * noise
        gradient = program.moments(loss.slopes(state.e, width))
        inverse = _bfgs(state.inverse_hessian, state.move, gradient - state.gradient)
        # The matrix is kept without the scale of the noise, which shrinks as the fit improves.
        direction = -4 * noise * inverse @ gradient
        change = program.basis @ direction
        length = loss.step_length(state.e, change, width, gradient @ direction)
        e = state.e + length * change
        crossed = jnp.sum(((e > 0) != (state.e > 0)).astype(e.dtype))
        calm = jnp.where(crossed < float(few), state.calm + 1, 0)
        move = length * direction
        new = _Descent(
            state.eta + move, e, inverse, move / (4 * noise), gradient, calm, state.steps + 1
        )
        stuck = state._replace(calm=jnp.full_like(calm, 2))
        return jax.tree.map(lambda x, y: jnp.where(jnp.isfinite(length), x, y), new, stuck)

    def unsettled(state: _Descent) -> Array:
        return (state.calm < 2) & (state.steps < min(_MAX_STEPS, max_steps))

    none, zero = jnp.zeros_like(pilot.eta), jnp.zeros((), jnp.int32)
    start = _Descent(pilot.eta, e, pilot.inverse_hessian, none, none, zero, zero)
    end = lax.while_loop(unsettled, step, start)
    # From a singular Hessian the descent can run off until it overflows. The start is kept then.
    ran_off = ~(jnp.max(jnp.abs(end.e)) <= 1e3 * jnp.max(jnp.abs(e)))
    end = jax.tree.map(lambda x, y: jnp.where(ran_off, x, y), start._replace(steps=end.steps), end)
    return pilot._replace(eta=end.eta, inverse_hessian=end.inverse_hessian), end.e, end.steps


def _bfgs(inverse: Array, move: Array, response: Array) -> Array:
    """Update an inverse Hessian so that it maps `response` to `move`."""
    curvature, image = move @ response, inverse @ response
    rho = jnp.where(curvature > 0, 1 / curvature, 0)
    half = (1 + rho * (response @ image)) / 2 * move - image
    return inverse + rho * (jnp.outer(move, half) + jnp.outer(half, move))


def _shares(program: Program) -> Float[Array, " n"]:
    """Return b − a over its mean, which is the same at every level of a model."""
    span = program.b - program.a
    return span / program.mean(span)


def _place(program: Program) -> Float[Array, ""]:
    """Return the log odds of the quantile that the box fits, in which η moves about evenly."""
    return jnp.log(program.mean(1 - program.a) / program.mean(program.b - 1))


def _lengths(basis: Array, root: Array) -> Array:
    return jnp.sqrt(jnp.sum((basis @ root.T) ** 2, axis=1))
