"""A quick rough fit of a box model, good enough to tell which rows lie near their kinks.

It is BFGS on the loss with slightly rounded kinks. A step costs two products with the basis and no
Gram matrix. Nothing here needs to be right: a poor fit costs time, and the certificate catches it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from kcmc_jax.program import Program
from kcmc_jax.support.linalg import cholesky, gram
from kcmc_jax.support.sharding import take_rows

_MAX_STEPS = 40
# The fit has settled after two steps in a row that move this share of a band across the kink.
_CALM = 1 / 64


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


def fit_pilot(program: Program, size: int) -> PilotFit:
    """Return a first fit from `size` rows of each shard.

    The noise of a row grows with its length, as both carry π/p, so the Hessian is near
    mean(ψψᵀ/‖ψ‖) with lengths measured by that same matrix. A few rounds reach this fixed point.
    """
    rows = len(program.reward) // program.shards
    # One row from each stretch, at a place that no periodic order of the rows can follow.
    places = (np.arange(size) + np.random.default_rng(0).random(size)) * (rows / size)
    index = jnp.broadcast_to(places.astype(np.int32), (program.shards, size))
    share = _shares(program)
    basis, reward, mass = (
        take_rows(x, index) for x in (program.basis, program.reward, program.mass * share)
    )
    mass *= rows / size
    identity = jnp.eye(basis.shape[1], dtype=basis.dtype)

    def reweigh(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weight = state[0]
        root = jax.scipy.linalg.solve_triangular(
            cholesky(gram(basis, weight)), identity, lower=True
        )
        length = _lengths(basis, root)
        return jnp.where(length > 0, mass / length, 0), weight, root

    _, weight, root = lax.fori_loop(0, 4, reweigh, (mass, mass, identity))
    inverse = root.T @ root
    eta = inverse @ ((weight * reward) @ basis)
    length = _lengths(program.basis, root)
    # Influential rows get a wider margin, because misplacing one moves the whole fit.
    influence = share * length
    reach = length * jnp.sqrt(jnp.sqrt(1 + influence / program.mean(influence)))
    eta, reach = jnp.where(jnp.isfinite(eta), eta, 0), jnp.where(share > 0, reach, 0)
    return PilotFit(eta, inverse, reach, jnp.full(2, jnp.nan, eta.dtype), jnp.zeros_like(eta))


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
    share, e = _shares(program), program.residual(pilot.eta)
    level = (1 - program.a) / jnp.where(share > 0, program.b - program.a, 1)
    closeness = jnp.where(pilot.reach > 0, 1 / pilot.reach, 0)
    band_share = band * program.shards / len(e)

    def step(state: _Descent) -> _Descent:
        # A mean of roots, which outliers move little. The rounding spans a quarter of the band.
        noise = program.mean(share * jnp.sqrt(jnp.abs(state.e) * closeness)) ** 2
        steepness = closeness / (0.7 * band_share * noise)

        def deviation(e: Array) -> Array:
            return share * (jnp.clip(0.5 + steepness * e, 0, 1) - level)

        gradient = program.moments(deviation(state.e))
        inverse = _bfgs(state.inverse_hessian, state.move, gradient - state.gradient)
        # The matrix is kept without the scale of the noise, which shrinks as the fit improves.
        direction = -4 * noise * inverse @ gradient
        change = program.basis @ direction
        # One secant step along the line.
        slope = program.mean(change * deviation(state.e + change))
        length = 1 / jnp.maximum(1 - slope / (gradient @ direction), 0.25)
        e = state.e + length * change
        crossed = jnp.sum(((e > 0) != (state.e > 0)).astype(e.dtype))
        calm = jnp.where(crossed < _CALM * band * program.shards, state.calm + 1, 0)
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
