"""The bounds of Zhao, Small and Bhattacharya and of Dorn and Guo, which ignore the basis."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kcmc_jax.baselines.ends import Bounds, converged, each_level, unless_broken
from kcmc_jax.baselines.weighting import normalize
from kcmc_jax.bounds import check_arguments, lower_bound, upper_bound
from kcmc_jax.features import build_basis
from kcmc_jax.models import LikelihoodRatio, Model, Tan
from kcmc_jax.problem import Problem, Solution
from kcmc_jax.solvers import Newton
from kcmc_jax.support.checks import (
    enforce,
    is_concrete,
)


def zsb(problem: Problem, model: Model, action: Any) -> Bounds:
    """Return Zhao, Small and Bhattacharya's bounds, written as one moment constraint an arm.

    They are the core's bounds with the columns 1{T = t}/p, and so centred on `ipw(problem)`.

    Args:
        problem: the logged data; its basis is not used.
        model: the sensitivity model.
        action: (n,) the label of each row's arm.

    Returns:
        The `Bounds`.

    References:
        Zhao, Small and Bhattacharya (2019), *Sensitivity analysis for inverse probability weighting
        estimators via the percentile bootstrap*.

    Examples:
        >>> problem = Problem([1.0, 3.0], [0.5, 0.5], [0.5, 0.5], [[1.0], [1.0]])
        >>> [round(float(end), 3) for end in zsb(problem, Tan(2), ["a", "a"])]
        [1.75, 2.25]
    """
    check_arguments(problem, model, Newton())
    if action is None:
        raise ValueError("`zsb` needs discrete actions: pass the arm of each row as `action`.")
    p, constant = problem.logging_prob, model.divergence is not None
    basis = build_basis(None, action, p, np.ones(len(p)), constant=constant)
    problem = _with_basis(problem, basis)
    return Bounds(*(converged(f(problem, model)).value for f in (lower_bound, upper_bound)))


def fractional_zsb(problem: Problem, model: Model, mass: float | None = None) -> Bounds:
    """Return Zhao, Small and Bhattacharya's bounds in their own form: the range of Hájek's ratio.

    The weights vary within a box, in the numerator and the denominator alike. The two signs of a
    contrast each have their own ratio.

    Args:
        problem: the logged data; its basis is not used.
        model: a box.
        mass: as in `normalize`.

    Returns:
        The `Bounds`.

    References:
        Zhao, Small and Bhattacharya (2019), *Sensitivity analysis for inverse probability weighting
        estimators via the percentile bootstrap*.

    Examples:
        >>> problem = Problem([1.0, 4.0], [0.5, 0.5], [0.5, 0.5], [[1.0], [1.0]])
        >>> [round(float(end), 3) for end in fractional_zsb(problem, Tan(2))]
        [2.0, 3.0]
    """
    check_arguments(problem, model, Newton())
    if model.divergence is not None:
        raise ValueError(f"`fractional_zsb` takes a box alone, not {model!r}. Use `zsb`.")
    requirements = [*problem._requirements(), *model._requirements(problem.logging_prob)]
    enforce(requirements)
    problem = normalize(problem, mass)
    ends = each_level(lambda box: _range_of_ratios(problem, box), model)
    return Bounds(*(unless_broken(requirements, end) for end in ends))


def quantile_balancing(
    problem: Problem, model: Tan | LikelihoodRatio, action: Any, features: Float[ArrayLike, "n k"]
) -> Bounds:
    """Return Dorn and Guo's bounds, which balance a constant and one fitted quantile an arm.

    The quantiles of the outcome at 1/(1 + Γ) and Γ/(1 + Γ) are fitted in sample, by a linear
    quantile regression on `features` in each arm. `action` and `features` are as in `build_basis`,
    whose basis gives bounds at least as tight. These are centred on `ipw(problem)`; for Dorn and
    Guo's own centre pass `normalize(problem)`. It does not run under a transform.

    Args:
        problem: the logged data; its basis is not used.
        model: `Tan` or `LikelihoodRatio`.
        action, features: as in `build_basis`.

    Returns:
        The `Bounds`.

    References:
        Dorn and Guo (2023), *Sharp sensitivity analysis for inverse propensity weighting via
        quantile balancing*.

    Examples:
        >>> problem = Problem([0.0, 2.0, 5.0, 7.0], [0.5] * 4, [0.5] * 4, [[1.0]] * 4)
        >>> x = [[0.0], [0.0], [1.0], [1.0]]
        >>> [round(float(end), 3) for end in quantile_balancing(problem, Tan(2), None, x)]
        [3.25, 3.75]
    """
    check_arguments(problem, model, Newton())
    if not isinstance(model, Tan | LikelihoodRatio):
        raise ValueError(f"`quantile_balancing` takes `Tan` or `LikelihoodRatio`, not {model!r}.")
    if not is_concrete(problem, model, features):
        # A derivative would miss the movement of the fitted quantile.
        raise ValueError("`quantile_balancing` needs concrete values. Call it outside a transform.")
    p, pi, one = problem.logging_prob, problem.target_prob, jnp.ones_like(problem.outcome)
    design = build_basis(features, action, one, one).astype(p.dtype)
    # With π = p and the limits 1/Γ and Γ, the core's dual is quantile regression.
    regression = Problem(problem.outcome, one, one, design, problem.sample_weight)

    def at_level(box: Model) -> Bounds:
        low, high = (
            sign * design @ converged(bound(regression, LikelihoodRatio(box.level))).theta.eta
            for sign, bound in ((1, lower_bound), (-1, upper_bound))
        )

        def balanced(bound: Callable[..., Solution], quantile: Array) -> Array:
            basis = build_basis(quantile[:, None], action, p, pi)
            return converged(bound(_with_basis(problem, basis), box)).value

        return Bounds(
            balanced(lower_bound, jnp.where(pi > 0, low, high)),
            balanced(upper_bound, jnp.where(pi > 0, high, low)),
        )

    return each_level(at_level, model)


@jax.jit
def _range_of_ratios(problem: Problem, box: Model) -> Bounds:
    """Return the bounds of a normalised problem. An extreme ratio splits the sorted outcomes."""
    order = jnp.argsort(problem.outcome)
    y, a, b = (x[order] for x in (problem.outcome, *box.limits(problem.logging_prob)))

    def extremes(share: Array) -> Array:
        def ratios(head: Array, tail: Array) -> Array:
            def sums(x: Array) -> Array:
                before = jnp.pad(jnp.cumsum(head * x), (1, 0))
                return before + jnp.pad(jnp.cumsum((tail * x)[::-1])[::-1], (0, 1))

            # A lower limit of 0 lets a denominator vanish, and such a split is no candidate.
            total = sums(share)
            return jnp.where(total > 0, sums(share * y) / jnp.where(total > 0, total, 1), jnp.nan)

        ends = jnp.stack([jnp.nanmin(ratios(b, a)), jnp.nanmax(ratios(a, b))])
        return jnp.sum(share) * jnp.where(jnp.sum(share) == 0, 0, ends)

    share = (problem.mass * problem.ratio)[order]
    return Bounds(*(extremes(jnp.maximum(share, 0)) - extremes(jnp.maximum(-share, 0))[::-1]))


def _with_basis(problem: Problem, basis: Array) -> Problem:
    return dataclasses.replace(problem, basis=basis.astype(problem.basis.dtype))
