"""The derivatives of θ and the weights, by the implicit function theorem.

Write A = (ψ, −f′(w)), and let de and dc be how the inputs alone move the residuals and the
constraints. The constraints go on holding, dc + mean(A·dw) = 0, and no force arises on a free row:

    dw = give·(de + A·dθ)   if the program is curved, so that dθ = −V⁻¹·d(mean gradient);
    de + A·dθ = 0           if it is linear.

Both are least squares on the free rows.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kcmc_jax.derivatives.active_set import ActiveSet, active_set
from kcmc_jax.derivatives.undefined import (
    nan_if_moved,
    undefined_direction,
    undefined_result,
)
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution, Theta
from kcmc_jax.program import Program
from kcmc_jax.support.linalg import cholesky, cholesky_solve, gram, whiten

# The tangents of a problem and a model, with None for each array that is held fixed.
Moves = tuple[Any, Any]


class Optimum(NamedTuple):
    """A solved lower bound, with its optimality conditions factored."""

    problem: Problem
    model: Model
    program: Program
    solution: Solution
    rows: ActiveSet
    columns: Float[Array, "n P"]  # A
    rotated: Float[Array, "n P"]  # A @ transform, whose columns are orthogonal on the free rows
    transform: Float[Array, "P P"]
    inverse: Float[Array, " P"]  # of each one's square there, or 0 if no free row holds it
    flat: Bool[Array, " P"]  # it moves only rows at their limits, so θ is not unique
    dependent: Bool[Array, ""]  # nor is it if the basis has a column to spare

    @property
    def closed(self) -> Bool[Array, ""]:
        """Whether the model allows no weight but 1."""
        divergence = self.program.divergence
        return jnp.all(self.program.room == 0) | (divergence is not None and divergence.budget == 0)

    @property
    def tied(self) -> Bool[Array, " n"]:
        """The rows on a kink that the fit could leave, since others would hold it there."""
        leverage = self.problem.mass * (self.rotated**2 @ self.inverse)
        on_kink = self.rows.free & ~self.rows.curved & ~self.closed
        return on_kink & (leverage < 1 - _root_eps(leverage))

    @property
    def resolved(self) -> Bool[Array, ""]:
        """Whether the active set is that of the exact optimum, and holds all of θ in place.

        In a linear program, go to the vertex that it defines, and see that no row changes state.
        """
        rows, program, w = self.rows, self.program, self.solution.weights
        held = (program.room > 0) & ~rows.free
        shift = self.rotated @ self._fit(rows.force)
        forces_hold = ~held | (jnp.abs(shift) < jnp.abs(rows.force) / 2)

        vertex = jnp.where(held, rows.response, w)
        unspent = jnp.where(rows.binds, program.unspent(vertex), 0)
        unmet = jnp.append((program.mass * (vertex - 1)) @ self.problem.basis, unspent)
        shift = self.rotated @ (self.inverse * (unmet @ self.transform))
        slack = jnp.minimum(w - program.a, program.b - w)
        slack = jnp.where(rows.binds, jnp.minimum(slack, jnp.abs(w - 1)), slack)
        limits_hold = ~rows.free | self.tied | (jnp.abs(shift) < slack / 2)
        at_vertex = jnp.all(forces_hold & limits_hold)
        return self.solution.converged & ~self.flat.any() & (rows.curved | at_vertex)

    def tangents(self, moves: Moves) -> tuple[Theta, Float[Array, " n"]]:
        """Return the tangents of θ and the weights, with NaN where there is none."""
        de, dc, at_limits = self._forcing(moves)
        # A tie that one row leaves is broken one way from above and another from below.
        theta, weights = self._respond(undefined_direction(self.tied, de), dc)
        theta = undefined_result(~self.resolved | self.dependent | self.closed, theta)
        weights = (at_limits + weights) * ~self.closed + self.nan_if_opened(moves)
        if (added := moves[0].sample_weight) is not None:
            weights += nan_if_moved(self.problem.mass == 0, added)
        settled = (self.resolved & ~self.tied) | (self.closed & self.solution.converged)
        return Theta(theta[:-1], theta[-1]), undefined_result(~settled, weights)

    def central_tangents(self, moves: Moves) -> tuple[Theta, Float[Array, " n"]]:
        """Return `tangents` where they exist, and elsewhere those of a central choice.

        Tied rows are fitted by least squares, and share a change of weight. Along a flat direction
        θ keeps to the analytic centre, which is where a barrier method leaves it.
        """
        de, dc, at_limits = self._forcing(moves)
        theta, weights = self._respond(de, dc)
        program, flat = self.program, self.rotated * self.flat
        nearness = 1 / jnp.maximum(self.rows.force**2, _root_eps(de))
        weight = program.mass * program.room * ~self.rows.free * nearness
        drift = (weight * (de + self.columns @ theta)) @ flat
        theta -= self.transform @ cholesky_solve(cholesky(gram(flat, weight)), drift)
        theta, weights = theta * ~self.closed, (at_limits + weights) * ~self.closed
        return Theta(theta[:-1], theta[-1]), weights

    def nan_if_opened(self, moves: Moves) -> Float[Array, ""]:
        """Return 0, or NaN if a level of no confounding moves: θ does not tell what follows."""
        zero = jnp.zeros((), self.columns.dtype)
        levels = (jnp.sum(level).astype(zero.dtype) for level in jax.tree.leaves(moves[1]))
        return sum((nan_if_moved(self.closed, level) for level in levels), zero)

    def _forcing(self, moves: Moves) -> tuple[Array, Array, Array]:
        """Return de, dc, and the move of each weight that goes with its limit."""
        rows, mass, solution = self.rows, self.problem.mass, self.solution
        # A row of no mass has no weight of its own, yet θ has a slope in its mass.
        w = jnp.where((mass > 0) | jnp.isinf(rows.response), solution.weights, rows.response)
        cost = jnp.zeros_like(w)
        if (divergence := self.model.divergence) is not None:
            cost = jnp.where(rows.binds, divergence.f(w), 0)

        def conditions(problem: Problem, model: Model) -> tuple[Array, Array, Array]:
            a, b = model.limits(problem.logging_prob)
            budget = 0 if model.divergence is None else model.divergence.budget
            unspent = rows.binds * jnp.asarray(budget, w.dtype) - problem.mass @ cost
            return (
                problem.basis @ solution.theta.eta - problem.reward,
                jnp.append((problem.mass * (w - 1)) @ problem.basis, unspent),
                jnp.where(rows.at_a, a, 0) + jnp.where(rows.at_b, b, 0),
            )

        _, (de, dc, at_limits) = partial_jvp(conditions, (self.problem, self.model), moves)
        return de, dc + (mass * at_limits) @ self.columns, at_limits

    def _respond(self, de: Array, dc: Array) -> tuple[Array, Array]:
        """Return dθ, and dw on the free rows."""
        curved = self.rows.curved
        fit, excess = self._fit(de), self.inverse * (dc @ self.transform)
        weights = curved * (de - self.rotated @ fit) - self.rotated @ excess
        return -self.transform @ (fit + curved * excess), self.rows.give * weights

    def _fit(self, values: Float[Array, " n"]) -> Float[Array, " P"]:
        return self.inverse * ((self.problem.mass * self.rows.give * values) @ self.rotated)


def factor(problem: Problem, model: Model, solution: Solution) -> Optimum:
    """Factor the conditions in two steps, to tell a dependent column from a flat direction."""
    rows, program = active_set(problem, model, solution), Program.build(problem, model)
    columns = jnp.hstack([problem.basis, -rows.slope[:, None]])
    white, transform = whiten(columns, program.mass * program.room)
    empty = jnp.all(transform == 0, axis=0)
    in_use = jnp.any((columns != 0) & (program.room > 0)[:, None], axis=0)

    weight = program.mass * rows.give
    total = jnp.where(weight.sum() > 0, weight.sum(), 1)
    # An eigenvalue of −1 marks an empty column.
    values, vectors = jnp.linalg.eigh(gram(white, weight / total) - jnp.diag(empty))
    held = values > program.eps**0.8 * jnp.maximum(values[-1], 1)
    return Optimum(
        problem,
        model,
        program,
        solution,
        rows,
        columns,
        white @ vectors,
        transform @ vectors,
        inverse=jnp.where(held, 1 / (total * values), 0),
        flat=~held & (values > -0.5),
        dependent=jnp.sum(~empty) < jnp.sum(in_use),
    )


def partial_jvp(function: Any, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` in just those arrays whose tangent is not None."""
    moving = jax.tree.map(lambda _, x: x is not None, primals, tangents)
    varied, fixed = eqx.partition(primals, moving)
    return jax.jvp(lambda varied: function(*eqx.combine(varied, fixed)), (varied,), (tangents,))


def _root_eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5
