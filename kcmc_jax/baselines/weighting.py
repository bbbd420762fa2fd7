"""Inverse-probability estimates, which assume no confounding."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from kcmc_jax.baselines.ends import unless_broken
from kcmc_jax.problem import Problem
from kcmc_jax.support.checks import (
    Requirement,
    as_numbers,
    enforce,
    not_finite,
)
from kcmc_jax.support.forks import refuse_fork


def ipw(problem: Problem) -> Float[Array, ""]:
    """Return the inverse-probability estimate, mean((π/p)·Y), which assumes no confounding.

    Args:
        problem: the logged data; its basis is not used.

    Returns:
        The estimate, a scalar.

    References:
        Horvitz and Thompson (1952), *A generalization of sampling without replacement from a finite
        universe*.

    Examples:
        >>> float(ipw(Problem([1.0, 4.0], [0.5, 0.25], [1.0, 1.0], [[1.0], [1.0]])))
        9.0
    """
    refuse_fork()
    return jnp.sum(problem.mass * problem.reward)


def hajek(problem: Problem, mass: float | None = None) -> Float[Array, ""]:
    """Return Hájek's self-normalised estimate: `ipw` of `normalize(problem, mass)`.

    Args:
        problem: the logged data; its basis is not used.
        mass: as in `normalize`.

    Returns:
        The estimate, a scalar.

    Examples:
        >>> round(float(hajek(Problem([1.0, 4.0], [0.5, 0.25], [1.0, 1.0], [[1.0], [1.0]]))), 3)
        3.0
    """
    return ipw(normalize(problem, mass))


def normalize(problem: Problem, mass: float | None = None) -> Problem:
    """Rescale the positive and the negative part of π, so that in each |π|/p has mean `mass`.

    Any bound of the result is centred on Hájek's estimate.

    Args:
        problem: the logged data.
        mass: the mean over X of Σ_t max(π(t|X), 0). It is 1 for a policy and for the ATE of two
            arms. Any other contrast must give it, since the logged actions do not show it.

    Returns:
        The problem with its `target_prob` rescaled.

    Examples:
        >>> ate = Problem([1.0, 4.0], [0.5, 0.25], [-1.0, 1.0], [[1.0], [1.0]])
        >>> normalize(ate).ratio.tolist()
        [-2.0, 2.0]
    """
    refuse_fork()
    pi, size = problem.target_prob, problem.mass * jnp.abs(problem.ratio)
    plus, minus = (jnp.sum(jnp.where(part, size, 0)) for part in (pi > 0, pi < 0))
    empty = (plus == 0) | ((minus == 0) & jnp.any(pi < 0))
    both = "be above 0 on a row of some weight, and for a contrast also below 0 on one"
    requirements = [Requirement(None, "target_prob", pi, empty, both)]
    if mass is None:
        unknown = jnp.any(pi < 0) & jnp.any(jnp.abs(pi) != 1)
        given = "be given for a contrast other than the ATE of two arms; see `normalize`"
        requirements.append(Requirement(None, "mass", pi, unknown, given))
    total = as_numbers("mass", 1 if mass is None else mass)
    if total.ndim:
        raise ValueError(f"`mass` must be one number, but has shape {total.shape}.")
    requirements.append(
        Requirement(None, "mass", total, not_finite(total) | (total <= 0), "be above 0")
    )
    enforce(requirements)
    # Where a part has no rows its sum is never used, but 0/0 would spoil a derivative.
    scaled = pi * total.astype(pi.dtype) / jnp.where(pi < 0, jnp.where(minus > 0, minus, 1), plus)
    return eqx.tree_at(lambda old: old.target_prob, problem, unless_broken(requirements, scaled))
