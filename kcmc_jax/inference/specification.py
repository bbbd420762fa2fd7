"""How far a finite basis can leave a bound from the sharp one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kcmc_jax.inference.guards import check_types
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem
from kcmc_jax.support.checks import Requirement, as_numbers, enforce, not_finite
from kcmc_jax.support.compiling import quick_jit
from kcmc_jax.support.linalg import whiten


def lipschitz_constant(problem: Problem, model: Model) -> Float[Array, ""]:
    """Return L = √mean(max(1 − a, b − 1)²), the most that the bound moves for a unit change of h.

    The change is measured as a root mean square. Without a box L is infinite. A sweep gives one
    constant a level.

    Args:
        problem: the logged data and the basis.
        model: the sensitivity model.

    Returns:
        L, with one entry a level on a sweep.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> from kcmc_jax import LikelihoodRatio
        >>> problem = Problem([1.0, 3.0], [0.5, 0.5], [0.5, 0.5], [[1.0], [1.0]])
        >>> float(lipschitz_constant(problem, LikelihoodRatio(3)))
        2.0
    """
    check_types(problem=problem, model=model)
    enforce(model._requirements(problem.logging_prob))
    if np.ndim(model.level):
        return jax.vmap(lambda x: lipschitz_constant(problem, model.with_level(x)))(model.level)
    a, b = model.limits(problem.logging_prob)
    return _root_mean_square(jnp.maximum(1 - a, b - 1), problem.mass)


def specification_error(
    problem: Problem, model: Model, reference: Float[ArrayLike, " n"]
) -> Float[Array, ""]:
    """Return L·‖h − its projection on the basis‖ for the function h given in `reference` (n,).

    The bound from this basis is at most that much looser than the bound that h gives. When h is
    the sharp dual solution, it limits the distance to the sharp bound. The sign of h does not
    matter, so it serves either side.

    Args:
        problem: the logged data and the basis.
        model: the sensitivity model.
        reference: (n,) the values of h.

    Returns:
        The most that the basis can lose, in the outcome's unit.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> from kcmc_jax import LikelihoodRatio
        >>> problem = Problem([1.0, 3.0], [0.5, 0.5], [0.5, 0.5], [[1.0], [1.0]])
        >>> round(float(specification_error(problem, LikelihoodRatio(3), [1.0, 3.0])), 3)
        2.0
    """
    constant = lipschitz_constant(problem, model)
    h = as_numbers("reference", reference)
    if h.shape != problem.outcome.shape:
        raise ValueError(
            f"`reference` must have shape {problem.outcome.shape}, but has shape {h.shape}."
        )
    enforce([Requirement(None, "reference", h, not_finite(h), "be finite")])
    distance = _distance_to_span(problem, jnp.asarray(h, problem.outcome.dtype))
    return jnp.where(distance == 0, 0, constant * distance)


@quick_jit
def _distance_to_span(problem: Problem, h: Float[Array, " n"]) -> Float[Array, ""]:
    mass, remainder = problem.mass, h
    if problem.basis.size:
        white, _ = whiten(problem.basis, mass)
        # The second round removes what imperfect whitening leaves of the first.
        for _ in range(2):
            remainder -= white @ ((mass * remainder) @ white)
    distance = _root_mean_square(remainder, mass)
    # An h in the span has no error even where L is infinite, so rounding must not count.
    rounding = 64 * jnp.finfo(h.dtype).eps * _root_mean_square(h, mass)
    return jnp.where(distance <= rounding, 0, distance)


def _root_mean_square(x: Float[Array, " n"], mass: Float[Array, " n"]) -> Float[Array, ""]:
    return jnp.sqrt(mass @ jnp.where(mass > 0, x, 0) ** 2)
