"""A problem and a model reduced to the convex program that solvers see."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.loss import row_gain
from kcmc_jax.models import AbstractDivergence, Model
from kcmc_jax.problem import Problem, Theta
from kcmc_jax.support.linalg import weighted_sum, whiten
from kcmc_jax.support.sharding import count_shards


class Program(eqx.Module):
    """Minimise mean(w·r) with mean((w − 1)·ψ) = 0, a ≤ w ≤ b and mean f(w) ≤ budget.

    Solvers work with the gain, the distance from mean(r) down to the bound. Unlike the bound, it
    is unchanged when a combination of the columns is added to r.
    """

    reward: Float[Array, " n"]
    basis: Float[Array, "n D"]
    mass: Float[Array, " n"]
    a: Float[Array, " n"]
    b: Float[Array, " n"]
    divergence: AbstractDivergence | None
    boxed: bool = eqx.field(static=True)
    shards: int = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, model: Model) -> Self:
        """Return the program of the lower bound. Rows of no mass are pinned at w = 1."""
        mass, divergence = problem.mass, model.divergence
        a, b = (jnp.where(mass > 0, limit, 1) for limit in model.limits(problem.logging_prob))
        if divergence is not None:
            budget = jnp.asarray(divergence.budget, mass.dtype)
            divergence = eqx.tree_at(lambda part: part.budget, divergence, budget)
        # A constraint that always holds spares every solver the case of no columns.
        basis = problem.basis if problem.basis.shape[1] else jnp.zeros_like(mass)[:, None]
        boxed = model.box is not None
        return cls(problem.reward, basis, mass, a, b, divergence, boxed, count_shards(basis))

    @property
    def eps(self) -> float:
        """The rounding unit of the program's floating type."""
        return float(jnp.finfo(self.reward.dtype).eps)

    @property
    def room(self) -> Float[Array, " n"]:
        """How freely each weight can move: 0 where it is pinned, and at most 1."""
        span = jnp.minimum(self.b - self.a, 1)
        return jnp.where(self.a < 1, jnp.clip(4 * (1 - self.a), 1e-4 * span, span), span)

    def mean(self, values: Float[Array, " n"]) -> Float[Array, ""]:
        """Return the weighted mean over the rows."""
        # A product compiles to fewer kernels than a sum, whose tree float32 needs for accuracy.
        return values @ self.mass if self.eps < 1e-10 else jnp.sum(self.mass * values)

    def moments(self, values: Float[Array, " n"]) -> Float[Array, " D"]:
        """Return mean(values·ψ)."""
        return weighted_sum(self.mass * values, self.basis)

    def residual(self, eta: Float[Array, " D"]) -> Float[Array, " n"]:
        """Return e = ηᵀψ − r."""
        return self.basis @ eta - self.reward

    def unspent(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """Return what the weights leave of the budget, or 0 if there is none."""
        if self.divergence is None:
            return jnp.zeros((), weights.dtype)
        return self.divergence.budget - self.mean(self.divergence.f(weights))

    def gain(self, e: Float[Array, " n"], eta_f: Float[Array, ""]) -> Float[Array, ""]:
        """Return the mean dual loss plus mean(r). No feasible weights gain more."""
        gain = self.mean(row_gain(e, eta_f, self.a, self.b, self.divergence))
        return gain if self.divergence is None else gain + eta_f * self.divergence.budget


def capped(program: Program, share: Float[Array, ""] | float = 1.0) -> Program:
    """Limit each weight to more than the whole budget could buy for its row.

    The optimum stays where it is, and the gain becomes finite at every θ with η_f ≥ 0.
    `share` is the part of all the mass that these rows hold.
    """
    if program.divergence is None or program.boxed:
        return program
    # Beyond 2, convexity gives f(w) ≥ f(2)·(w − 1).
    price = share * program.mass * program.divergence.f(jnp.full((), 2, program.mass.dtype))
    cap = 2 + 2 * program.divergence.budget / jnp.maximum(price, program.eps**2)
    return dataclasses.replace(program, b=jnp.minimum(program.b, cap))


class Standardised(eqx.Module):
    """An equivalent program with orthonormal columns and residuals of size 1, and the way back."""

    program: Program
    transform: Float[Array, "D D"]
    origin: Float[Array, " D"]
    scale: Float[Array, ""]

    def restore(self, theta: Theta) -> Theta:
        """Return θ in the caller's basis and unit."""
        eta = self.origin + self.transform @ (self.scale * theta.eta)
        return Theta(eta, self.scale * theta.eta_f)

    def restore_exactly(self, original: Program, theta: Theta) -> Theta:
        """Return `restore(theta)`, less the error that an ill-conditioned transform puts in e."""
        standard, rough = self.program, self.restore(theta)
        error = original.residual(rough.eta) - self.scale * standard.residual(theta.eta)
        return Theta(
            rough.eta - self.transform @ standard.moments(standard.room * error), rough.eta_f
        )

    def centred(self, origin: Float[Array, " D"], reward: Float[Array, " n"]) -> Self:
        """Return this with η = 0 at `origin`, which leaves `reward` in the standard unit."""
        program = dataclasses.replace(self.program, reward=reward)
        return dataclasses.replace(self, program=program, origin=origin)


def standardise(program: Program, recentre: bool = True) -> Standardised:
    """Whiten the basis, scale the reward and, if `recentre`, put η = 0 at its least-squares fit.

    The columns are orthonormal under mass·room, so pinned rows have no say in them.
    """
    weight = program.mass * program.room
    basis, transform = whiten(program.basis, weight)
    origin, reward = jnp.zeros_like(transform[0]), program.reward
    if recentre:
        fit = (weight * reward) @ basis
        origin, reward = transform @ fit, reward - basis @ fit
    size = jnp.sum(weight * jnp.abs(reward)) / jnp.sum(weight)
    scale = jnp.where(size > 0, size, 1)
    standard = dataclasses.replace(program, basis=basis, reward=reward / scale)
    return Standardised(standard, transform, origin, scale)
