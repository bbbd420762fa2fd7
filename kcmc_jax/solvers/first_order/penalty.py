"""A ridge and a lasso penalty on η, and the relaxed program that they are the dual of."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.solvers.first_order.smoothing import Position, Smoothed, keep_feasible


class Penalty(NamedTuple):
    """The weights of x²/2 and of |x| for each entry of a position. Those of η_f are 0."""

    ridge: Position
    lasso: Position

    def value(self, x: Position) -> Float[Array, ""]:
        """Return the penalty at `x`."""
        return self.ridge @ x**2 / 2 + self.lasso @ jnp.abs(x)

    def prox(self, x: Position, length: Float[Array, ""]) -> Position:
        """Return the feasible point that minimises `length`·penalty + ‖point − x‖²/2."""
        shrunk = x - jnp.clip(x, -length * self.lasso, length * self.lasso)
        return keep_feasible(shrunk / (1 + length * self.ridge))

    def gap(self, smoothed: Smoothed, x: Position) -> Float[Array, ""]:
        """Return how far the penalised gain at `x` can lie above its minimum.

        Weights within the limits and the budget bound that minimum from below. They may miss each
        moment by `lasso` at no charge, and by more only if there is a ridge, which charges for it.
        """
        program, units, w = smoothed.program, smoothed.units, smoothed.weights(x)
        ridge, lasso = self.ridge[:-1], self.lasso[:-1]
        missed = jnp.abs(program.moments(w - 1)) * units.theta[:-1] / units.gain
        kept = jnp.min(jnp.where((ridge == 0) & (missed > lasso), lasso / missed, 1))
        if (divergence := program.divergence) is not None:
            cost = program.mean(divergence.f(w))
            kept = jnp.minimum(kept, jnp.where(cost > 0, divergence.budget / cost, 1))
        excess = jnp.maximum(kept * missed - lasso, 0)
        charge = jnp.sum(jnp.where(ridge > 0, excess**2 / (2 * ridge), 0))
        attained = kept * program.mean((1 - w) * program.reward) / units.gain - charge
        return smoothed.gain_and_error(x)[0] + self.value(x) - attained
