"""Each row's second derivative of the dual loss, smoothed where the loss has kinks.

A row's loss depends on θ only through its residual e = ηᵀψ − r and η_f. So autodiff takes a 2 × 2
Hessian in (e, η_f) for each row, and the chain rule turns those into V with no n × D × D array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from kcmc_jax.inference.bandwidth import Rows, carries_outcome, residual_spread, silverman_factor
from kcmc_jax.inference.clusters import Clusters, count_units
from kcmc_jax.loss import row_gain
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution

Hessians = Float[Array, "n 2 2"]

# Leaving out the interpolated rows makes a hole at the kink, which a wider kernel bridges.
_WIDENING = 2.0
# A row this many bandwidths from a kink, or fewer, sits on it. Float32 solves are about that exact.
_ON_KINK = 0.01
# A smooth loss that turns within this many bandwidths is a kink as far as the sample can tell.
_SHARP_TURN = 0.25
# Once this share of the rows have such a turn, as when a budget is nearly slack, all are smoothed.
_SHARP_SHARE = 1 / 3
# A row's share of pooled curvature is this multiple of its leverage.
_POOLING = 2.0


class RowDerivatives(NamedTuple):
    """The derivatives of each row's loss in (e, η_f)."""

    gradient: Float[Array, "n 2"]
    hessian: Hessians
    is_exact: Bool[Array, ""]  # nothing was smoothed
    needs_density: Bool[Array, ""]


class _Hinges(NamedTuple):
    """The gain Σ jump·max(0, ±e − η_f·slope) of a weight that is a, 1 or b, and nothing between.

    That is exact for a box and for total variation, and the limit of any loss as η_f → 0.
    """

    jump: Float[Array, "*n 2"]
    slope: Float[Array, "*n 2"]

    def argument(self, e: Array, eta_f: Array) -> Float[Array, "*n 2"]:
        return jnp.stack([-e, e], axis=-1) - eta_f * self.slope

    def smoothed_gain(self, point: Float[Array, " 2"], bandwidth: Array) -> Float[Array, ""]:
        """One row's gain, convolved in e with N(0, bandwidth²)."""
        z = self.argument(*point) / bandwidth
        return bandwidth * self.jump @ (z * (1 + erf(z / 2**0.5)) / 2 + norm.pdf(z))


def row_derivatives(
    problem: Problem,
    model: Model,
    solution: Solution,
    residual: Rows,
    leverage: Rows,
    cluster: Clusters,
    small_sample: bool,
) -> RowDerivatives:
    """Differentiate the loss of each row, given its `leverage` in the basis."""
    mass, divergence = problem.mass, model.divergence
    kept = mass > 0
    a, b = model.limits(problem.logging_prob)
    eta_f, weights = solution.theta.eta_f, solution.weights
    points = jnp.stack([residual, jnp.broadcast_to(eta_f, mass.shape)], axis=1)

    budget = jnp.asarray(0 if divergence is None else divergence.budget, mass.dtype)
    cost = jnp.zeros_like(weights) if divergence is None else divergence.f(weights)
    # A slack budget holds η_f at its limit of 0, where it has no sampling noise. A budget of
    # 0 sends it to infinity.
    binds = (eta_f > 0) & (budget > 0) & (mass @ cost >= 0.99 * budget)

    spread = residual_spread(residual, problem)
    bandwidth = (_WIDENING if small_sample else 1) * silverman_factor(problem) * spread
    # With no upper limit, the largest solved weight is as far as the sample can tell a jump goes.
    top = jnp.where(jnp.isfinite(b), b, weights.max())
    hinges = _hinges(jnp.stack([a, top], axis=1), model)
    on_kink = jnp.abs(hinges.argument(residual, eta_f)) < _ON_KINK * bandwidth[:, None]

    # A kinked loss has no gradient on the rows that the fit interpolates; the weights supply it.
    gradient = jnp.stack([weights - 1, -cost], axis=1)
    is_exact, exact = jnp.array(False), jnp.zeros((len(mass), 2, 2), mass.dtype)
    if divergence is not None and not divergence._piecewise_linear:

        def gain(point: Array, a: Array, b: Array) -> Array:
            return row_gain(point[0], point[1], a, b, divergence)

        turn = eta_f * (mass @ hinges.slope.sum(axis=1))
        active = mass * carries_outcome(problem)
        is_exact = active @ (turn < _SHARP_TURN * bandwidth) < _SHARP_SHARE * active.sum()
        exact = jax.vmap(jax.hessian(gain))(points, a, b)
        on_kink |= (exact[:, :1, 0] > 0) & (eta_f > 0)
        exact = jnp.where(is_exact & kept[:, None, None], exact, 0)
        gradient = jnp.where(is_exact, jax.vmap(jax.grad(gain))(points, a, b), gradient)

    smoothed = kept & ~is_exact
    room = smoothed * hinges.jump.sum(axis=1)
    noisy = carries_outcome(problem) & (room > 0)
    if small_sample:
        on_kink &= noisy[:, None]
        # The fit puts one unit on a kink for each parameter. Any more are there in their own right.
        parameters = jnp.round(leverage.sum()) + binds
        forced = jnp.minimum(1, parameters / count_units(on_kink.any(axis=1), cluster).clip(1))
        hinges = hinges._replace(jump=hinges.jump * (1 - forced * on_kink))
    hessian = jax.vmap(jax.hessian(_Hinges.smoothed_gain, 1))(hinges, points, bandwidth)
    hessian = jnp.where(smoothed[:, None, None], hessian, 0)
    if small_sample:
        hessian = _pooled(hessian, noisy * room, mass, residual, spread, leverage)

    free = jnp.stack([True, binds])
    return RowDerivatives(
        jnp.where(free & kept[:, None], gradient + budget * jnp.arange(2), 0),
        jnp.where(free & free[:, None], exact + hessian, 0),
        is_exact,
        noisy.any(),
    )


def _hinges(limits: Float[Array, "n 2"], model: Model) -> _Hinges:
    jump = jnp.abs(limits - 1)
    if model.divergence is None:
        return _Hinges(jump, jnp.zeros_like(jump))
    # The chord of f from 1 to each limit, which stops short of 0 because f may be infinite there.
    end = jnp.where(jump > 0, jnp.maximum(limits, 1e-3), 2)
    return _Hinges(jump, (jump > 0) * model.divergence.f(end) / jnp.abs(end - 1))


def _pooled(
    hessian: Hessians, room: Rows, mass: Rows, residual: Rows, spread: Rows, leverage: Rows
) -> Hessians:
    """Shrink each row's kernel density toward the mean over all rows, the more the rarer the row.

    A direction of the basis that few rows support may have none of them near the kink. Its V would
    be a Gaussian tail, and the optimism would explode. The shrinkage fades as leverages go to 0.
    """
    total = mass @ room
    density = jnp.einsum("n,nij->ij", (room > 0) * mass * spread, hessian)
    density /= jnp.where(total > 0, total, 1)
    # A residual beyond three standard deviations shows that its row's spread is larger.
    pooled = (room / jnp.maximum(spread, jnp.abs(residual) / 3))[:, None, None] * density
    share = ((room > 0) * jnp.minimum(1, _POOLING * leverage))[:, None, None]
    return (1 - share) * hessian + share * pooled
