"""The start of each solve in a sweep under a smooth divergence, from the last three solutions."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.problem import Solution, Theta
from kcmc_jax.program import Program

# Beyond this change in the logarithm of the level, a new pilot fit is the better start.
_FARTHEST = 0.5


class Trail(NamedTuple):
    """The last levels and their (η, log η_f), newest first, and NaN where there is none yet."""

    places: Float[Array, " 3"]
    points: Float[Array, "3 D+1"]

    @classmethod
    def empty(cls, program: Program) -> Self:
        """Return the trail before the first level."""
        nothing = jnp.full((3, program.basis.shape[1] + 1), jnp.nan, program.basis.dtype)
        return cls(nothing[:, 0], nothing)

    def predict(self, program: Program) -> Theta:
        """Extrapolate by divided differences, as far as they are known. NaN means too far."""
        x, ahead = self.places, _place(program) - self.places
        slopes = jnp.diff(self.points, axis=0) / jnp.diff(x)[:, None]
        bend = (slopes[1] - slopes[0]) / (x[2] - x[0])
        terms = jnp.stack([ahead[0] * slopes[0], ahead[0] * ahead[1] * bend])
        point = self.points[0] + jnp.sum(jnp.where(jnp.isfinite(terms), terms, 0), axis=0)
        near = jnp.abs(ahead[0]) < _FARTHEST
        return Theta(point[:-1], jnp.where(near, jnp.exp(point[-1]), jnp.nan))

    def extended(self, program: Program, solution: Solution) -> Self:
        """Return the trail with one more level. One that failed leaves NaN, which starts afresh."""
        place = jnp.where(solution.converged, _place(program), jnp.nan)
        point = jnp.append(solution.theta.eta, jnp.log(solution.theta.eta_f))
        return type(self)(
            jnp.append(place, self.places[:-1]), jnp.vstack([point, self.points[:-1]])
        )


def _place(program: Program) -> Float[Array, ""]:
    """Return the logarithm of the level, whether the budget varies or the box."""
    assert program.divergence is not None
    place = jnp.log(program.divergence.budget)
    return place + jnp.log(program.mean(program.b - program.a)) if program.boxed else place
