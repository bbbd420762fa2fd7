"""The gain of a standardised program, made finite and smooth for general optimisers.

Each row pays for leaving a centre w₀, so its best weight moves continuously with θ. The price is
(w − w₀)²/2, or the Bregman distance of f where f is smooth, and either way the best weight has a
closed form. A narrower width, or a centre nearer the optimal weights, leaves less error.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kcmc_jax.loss import best_response
from kcmc_jax.problem import Theta
from kcmc_jax.program import Program, capped
from kcmc_jax.support.linalg import gram

# η and then η_f, each in its unit.
Position = Float[Array, " D+1"]


def best_eta_f(program: Program, e: Float[Array, " n"]) -> Float[Array, ""]:
    """Return the η_f of least gain at the residuals `e`. It lies inside the conjugate's domain."""
    divergence, zero = program.divergence, jnp.zeros((), e.dtype)
    if divergence is None:
        return zero

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        high, step = state
        w = best_response(e, jnp.exp(high - step), program.a, program.b, divergence)
        affordable = program.mean(divergence.f(w)) <= divergence.budget
        return jnp.where(affordable, high - step, high), step / 2

    reach = -2 * jnp.log(zero + program.eps)
    return jnp.exp(lax.fori_loop(0, 36, halve, (reach, reach))[0])


class Units(NamedTuple):
    """The sizes of θ, of the gain and of a row of the basis, by which all are divided."""

    theta: Position
    gain: Float[Array, ""]
    length: Float[Array, ""]

    def to_theta(self, x: Position) -> Theta:
        """Return the θ at a position."""
        return Theta(self.theta[:-1] * x[:-1], self.theta[-1] * x[-1])


def _choose_units(program: Program) -> tuple[Units, Position]:
    """Return the units that the point η = 0 suggests, and the position of that point."""
    e = -program.reward
    eta_f = best_eta_f(program, e)
    gain = _positive(capped(program).gain(e, eta_f))
    # The budget's term is a part of the gain, so this is the most that η_f can be.
    most = gain if program.divergence is None else gain / program.divergence.budget
    most = jnp.where(jnp.isfinite(most), most, eta_f)
    eta = jnp.full_like(program.basis[0], jnp.sqrt(_positive(program.mean(program.room))))
    units = Units(jnp.append(eta, most), gain, _positive(program.mean(row_lengths(program))))
    return units, jnp.append(0 * eta, eta_f / most)


def row_lengths(program: Program) -> Float[Array, " n"]:
    """Return ‖ψ‖, or 0 for a row that is pinned."""
    return jnp.where(program.room > 0, jnp.linalg.norm(program.basis, axis=1), 0)


class Smoothed(eqx.Module):
    """The smoothed gain as a function of the position, in units of the gain."""

    program: Program
    units: Units
    stiffness: Float[Array, " n"]
    centre: Float[Array, " n"]
    width: Float[Array, ""]

    @classmethod
    def build(cls, program: Program, units: Units, share: Float[Array, ""] | float = 1.0) -> Self:
        """Centre at w = 1, with kinks about as wide as a typical residual."""
        span = program.b - program.a if program.boxed else program.room
        # A row's residual grows with its length, and so may the width of its kink.
        stiffness = (0.1 + row_lengths(program) / units.length) / _positive(span)
        one = jnp.ones_like(units.gain)
        if program.divergence is not None and not program.divergence._piecewise_linear:
            stiffness /= 8 * program.divergence.f(1.5 * one)
        return cls(capped(program, share), units, stiffness, jnp.ones_like(span), one)

    def recentred(self, x: Position) -> Self:
        """Move the centre to the best weights at `x`."""
        centre, divergence, stiffness = self.weights(x), self.program.divergence, self.stiffness
        if divergence is not None and not divergence._piecewise_linear:
            # The Bregman distance fades where f flattens, so a large weight needs a higher price.
            old, new = (divergence.curvature(jnp.maximum(w, 1)) for w in (self.centre, centre))
            stiffness *= jnp.where((old > 0) & (new > 0), old / new, 1)
        return dataclasses.replace(self, centre=centre, stiffness=stiffness)

    def weights(self, x: Position) -> Float[Array, " n"]:
        """Return each row's best weight."""
        return self._respond(x)[1]

    def value_and_gradient(self, x: Position) -> tuple[Float[Array, ""], Position]:
        """Return the smoothed gain and its gradient, which is what the weights leave unmet."""
        program, divergence = self.program, self.program.divergence
        e, w = self._respond(x)
        distance = (w - self.centre) ** 2 / 2
        if divergence is not None and not divergence._piecewise_linear:
            tangent = divergence.f(self.centre) + divergence.slope(self.centre) * (w - self.centre)
            distance = divergence.f(w) - tangent
        unspent = self.program.unspent(w)
        value = program.mean((w - 1) * e - self.width * self.stiffness * distance)
        value += self.units.to_theta(x).eta_f * unspent
        gradient = jnp.append(program.moments(w - 1), unspent) * self.units.theta
        return value / self.units.gain, gradient / self.units.gain

    def hessian(self, x: Position, radius: Float[Array, ""]) -> Float[Array, "D+1 D+1"]:
        """Return the Hessian averaged over moves of this radius, so that it sees nearby kinks."""
        program, divergence, theta = self.program, self.program.divergence, self.units.to_theta(x)
        e, w = self._respond(x)
        slope = jnp.zeros_like(w)
        if divergence is not None:
            slope = divergence.slope(1 + jnp.sign(e) / 2 if divergence._piecewise_linear else w)
            slope = jnp.where(jnp.isfinite(slope), slope, 0)
        columns = jnp.column_stack([program.basis, -slope]) * self.units.theta
        reach = radius * row_lengths(program) * self.units.theta[0] / len(x) ** 0.5
        reach += program.eps**0.5 * (jnp.abs(e) + self.width * self.stiffness)
        above, below = self._best(e + jnp.stack([reach, -reach]), theta.eta_f)
        return gram(columns, program.mass * (above - below) / (2 * reach * self.units.gain))

    def gain_and_error(self, x: Position) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return the gain with no smoothing, and how much of it the smoothed weights forgo."""
        (e, w), eta_f = self._respond(x), self.units.to_theta(x).eta_f
        gain = self.program.gain(e, eta_f)
        error = gain - self.program.mean((w - 1) * e) - eta_f * self.program.unspent(w)
        return gain / self.units.gain, error / self.units.gain

    def _respond(self, x: Position) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        theta = self.units.to_theta(x)
        e = self.program.residual(theta.eta)
        return e, self._best(e, theta.eta_f)

    def _best(self, e: Float[Array, "*b n"], eta_f: Float[Array, ""]) -> Float[Array, "*b n"]:
        program, divergence, mu = self.program, self.program.divergence, self.width * self.stiffness
        # Momentum can carry η_f below 0, where the rows must still have a best weight.
        eta_f = jnp.maximum(eta_f, 0)
        if divergence is None:
            w = self.centre + e / mu
        elif divergence._piecewise_linear:
            fall, rise = eta_f * divergence.slope(jnp.array([0.5, 1.5], e.dtype))
            w = jnp.clip(1, self.centre + (e - rise) / mu, self.centre + (e - fall) / mu)
        else:
            w = divergence.tilt((e + mu * divergence.slope(self.centre)) / (eta_f + mu))
            # f′(0) may be infinite, and this weight may be the next centre.
            w = jnp.maximum(w, program.eps)
        return jnp.clip(w, program.a, program.b)


def smooth(program: Program) -> tuple[Smoothed, Position]:
    """Return the first smoothing of a standardised program, and the position to start from."""
    units, x = _choose_units(program)
    return Smoothed.build(program, units), x


def keep_feasible(x: Position) -> Position:
    """Return the nearest position with η_f ≥ 0."""
    return x.at[-1].max(0)


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
