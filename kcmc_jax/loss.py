"""The dual loss, whose mean at any θ gives a valid bound."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kcmc_jax.models import AbstractDivergence, Model
from kcmc_jax.problem import Problem, Theta
from kcmc_jax.support.checks import enforce
from kcmc_jax.support.forks import refuse_fork


def dual_loss(theta: Theta, problem: Problem, model: Model) -> Float[Array, " n"]:
    """Return the loss of each row. Minus its weighted mean is a lower bound, whatever `theta`.

    With h = ηᵀψ the loss is η_f·budget − h + η_f·f*((h − r)/η_f), where f* is the conjugate of f
    over the model's limits. It is +∞ outside its domain, which includes η_f < 0.

    Args:
        theta: the dual parameters.
        problem: the logged data and the basis.
        model: the sensitivity model, at one level.

    Returns:
        The loss, of shape (n,).

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> from kcmc_jax import LikelihoodRatio
        >>> problem = Problem([1.0, 3.0], [0.5, 0.5], [0.5, 0.5], [[1.0], [1.0]])
        >>> dual_loss(Theta(jnp.array([2.0]), 0.0), problem, LikelihoodRatio(2)).tolist()
        [0.0, -2.5]
    """
    refuse_fork()
    if jnp.ndim(model.level if model.level is not None else 0):
        raise ValueError("`dual_loss` takes a model at one level. Use `vmap` for several.")
    if jnp.shape(theta.eta) != problem.basis.shape[1:]:
        raise ValueError(
            f"`theta.eta` has shape {jnp.shape(theta.eta)}, "
            f"but the basis has {problem.basis.shape[1]} columns."
        )
    enforce(model._requirements(problem.logging_prob))
    r, limits = problem.reward, model.limits(problem.logging_prob)
    return row_loss(problem.basis @ theta.eta - r, r, theta.eta_f, *limits, model.divergence)


def row_loss(
    e: Array, r: Array, eta_f: Array, a: Array, b: Array, divergence: AbstractDivergence | None
) -> Array:
    """Return the dual loss from each row's residual e = h − r and its reward r."""
    loss = row_gain(e, eta_f, a, b, divergence) - r
    if divergence is None:
        return loss
    budget = jnp.asarray(divergence.budget, r.dtype)
    return jnp.where(eta_f < 0, jnp.inf, loss + eta_f * budget)


def best_response(
    e: Array, eta_f: Array, a: Array, b: Array, divergence: AbstractDivergence | None
) -> Array:
    """Return the w in [a, b] that maximises (w − 1)·e − η_f·f(w), for each residual e = h − r."""
    corner = jnp.where(e > 0, b, jnp.where(e < 0, a, 1))
    if divergence is None:
        return corner
    free = divergence.tilt(lax.stop_gradient(e / jnp.where(eta_f > 0, eta_f, 1)))
    return jnp.where(eta_f > 0, jnp.where(free >= b, b, jnp.where(free <= a, a, free)), corner)


def row_gain(
    e: Array, eta_f: Array, a: Array, b: Array, divergence: AbstractDivergence | None
) -> Array:
    """Return the maximum that `best_response` attains: what a row gains by leaving w = 1."""
    w = best_response(e, eta_f, a, b, divergence)
    if divergence is None:
        return (w - 1) * e
    inside = (w > a) & (w < b) & (eta_f > 0)
    # Each branch is fed harmless values where it is not taken, or its derivative would be NaN.
    v = jnp.where(inside, e, 0) / jnp.where(eta_f > 0, eta_f, 1)
    limit = jnp.where(inside | jnp.isinf(w), 1, w)
    # f(0) may be infinite, yet η_f·f(w) tends to 0 on the way there.
    cost = divergence.f(jnp.where(jnp.isinf(divergence.f(limit)), 1, limit))
    gain = jnp.where(inside, eta_f * (divergence.conjugate(v) - v), (limit - 1) * e - eta_f * cost)
    return jnp.where(jnp.isinf(w), jnp.inf, gain)
