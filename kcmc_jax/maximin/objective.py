"""The lower bound as a function of a policy's parameters."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from kcmc_jax.bounds import lower_bound
from kcmc_jax.maximin.result import strongly_typed
from kcmc_jax.maximin.staged import Staged, stage
from kcmc_jax.models import Box, Model
from kcmc_jax.problem import Problem, Solution, Theta
from kcmc_jax.solvers import Solver
from kcmc_jax.support.checks import as_numbers, enforce

TargetFn = Callable[[PyTree], Float[ArrayLike, " n"]]


def is_learned(leaf: Any) -> bool:
    """Tell whether a leaf of the parameters is a floating-point number or array."""
    # Equinox's own test for this fails on a tracer in JAX 0.10.
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


class Parameters(NamedTuple):
    """A pytree, split into the floating leaves that are learned and the rest."""

    free: PyTree
    fixed: PyTree

    @classmethod
    def split(cls, params: PyTree) -> Self:
        free, fixed = eqx.partition(params, is_learned)
        if not jax.tree.leaves(free):
            raise ValueError(
                "`params` holds no floating-point number, so there is nothing to learn. "
                "Write 0.0 rather than 0."
            )
        return cls(strongly_typed(free), fixed)


class AbstractObjective(eqx.Module):
    """What an ascent climbs, as a function of the free parameters."""

    @abc.abstractmethod
    def bound(self, free: PyTree, model: Model, solver: Solver) -> tuple[Array, Solution]:
        """Return the value to maximise, and the solve behind it."""

    @abc.abstractmethod
    def blank_theta(self, free: PyTree, model: Model) -> Theta:
        """Return zeros in the shape and type of that solve's dual parameters."""

    def check(self, free: PyTree, model: Model) -> None:
        """Raise the error that tells why the value is NaN, if a row is to blame."""


class Objective(AbstractObjective):
    """The bound on one set of rows, plus any part of the value that no confounding can move."""

    problem: Problem
    terms: Staged  # from the free parameters to π (n,) and that known part
    follow_policy: bool = eqx.field(static=True)
    # The bound is that of π less the problem's own `target_prob`.
    relative: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        problem: Problem,
        target_fn: TargetFn,
        params: Parameters,
        follow_policy: bool,
        relative: bool,
        known_fn: Callable[[PyTree], Any] = lambda params: 0.0,
        name: str = "`target_fn`",
    ) -> Self:
        if not callable(target_fn):
            raise TypeError(f"{name} must be a function of `params`. Got {target_fn!r:.60}.")

        def terms(free: PyTree) -> tuple[Array, Array]:
            whole = eqx.combine(free, params.fixed)
            target = as_numbers("target_fn(params)", target_fn(whole))
            if target.shape != problem.outcome.shape:
                raise ValueError(
                    f"{name} must return shape {problem.outcome.shape}, the probability of the "
                    f"action taken on each row, but returned shape {target.shape}."
                )
            if not jnp.issubdtype(target.dtype, jnp.floating):
                raise ValueError(
                    f"{name} returned values of type {target.dtype}, which have no gradient. "
                    "Return probabilities, such as a sigmoid in place of a threshold."
                )
            dtype = problem.outcome.dtype
            return jnp.asarray(target, dtype), jnp.asarray(known_fn(whole), dtype)

        staged = stage(terms, params.free, differentiable=True)
        return cls(problem, staged, bool(follow_policy), relative)

    def problem_at(self, free: PyTree, model: Model) -> Problem:
        """Return the problem of the policy with these parameters."""
        problem = self.problem
        target = self.terms(free)[0]
        if self.relative:
            target -= problem.target_prob
        basis = problem.basis
        if self.follow_policy:
            ratio = (target / problem.logging_prob)[:, None]
            # The quantile that the sharp solution tracks jumps where a contrast changes sign.
            factors = [ratio * (ratio > 0), ratio * (ratio < 0)] if self.relative else [ratio]
            constant = [] if model.divergence is None else [jnp.ones_like(ratio)]
            basis = jnp.hstack([*constant, *(factor * basis for factor in factors)])
        return eqx.tree_at(lambda p: (p.target_prob, p.basis), problem, (target, basis))

    def bound(self, free: PyTree, model: Model, solver: Solver) -> tuple[Array, Solution]:
        solution = lower_bound(self.problem_at(free, model), model, solver)
        return solution.value + self.terms(free)[1], solution

    def blank_theta(self, free: PyTree, model: Model) -> Theta:
        basis = jax.eval_shape(lambda: self.problem_at(free, model).basis)
        return Theta(jnp.zeros(basis.shape[1], basis.dtype), jnp.zeros((), basis.dtype))

    def check(self, free: PyTree, model: Model) -> None:
        problem = self.problem_at(free, model)
        enforce([*problem._requirements(), *model._requirements(problem.logging_prob)])


def read_held_out(held_out: Any, model: Model) -> tuple[Problem, TargetFn]:
    """Check the pair of a second problem and its own `target_fn`."""
    if not (
        isinstance(held_out, tuple | list)
        and len(held_out) == 2
        and isinstance(held_out[0], Problem)
    ):
        raise TypeError(
            "`held_out` must be a pair (problem, target_fn), whose function gives the policy on "
            f"the held-out rows. Got {held_out!r:.60}."
        )
    if isinstance(model.box, Box) and np.ndim(model.box.lower) + np.ndim(model.box.upper):
        raise ValueError(
            "The `Box` has limits for each training row, which say nothing of the held-out rows. "
            "Use one limit for all rows, `Tan` or `LikelihoodRatio`."
        )
    return held_out[0], held_out[1]
