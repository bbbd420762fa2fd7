"""Older estimators, to compare with. Each reads a `Problem`, and all but one ignore its basis."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kcmc_jax.bounds import check_arguments, lower_bound, upper_bound
from kcmc_jax.derivative import without_derivative
from kcmc_jax.features import build_basis
from kcmc_jax.models import LikelihoodRatio, Model, Tan
from kcmc_jax.problem import Problem, Solution, Status, first_failure
from kcmc_jax.program import Program
from kcmc_jax.solvers import Newton
from kcmc_jax.solvers.newton.relaxation import solve_relaxed
from kcmc_jax.support.checks import (
    Requirement,
    as_numbers,
    check_count,
    enforce,
    is_concrete,
    not_finite,
    read_confidence,
)
from kcmc_jax.support.compiling import quick_jit
from kcmc_jax.support.progress import progress_bar

__all__ = [
    "Bounds",
    "fractional_zsb",
    "hajek",
    "ipw",
    "normalize",
    "percentile_bootstrap",
    "quantile_balancing",
    "relaxed_moments",
    "zsb",
]

_NO_DERIVATIVE = "`relaxed_moments` has no derivative. Use `lower_bound`, or finite differences."


class Bounds(NamedTuple):
    """Two ends, each one number, or one a level for a sweep."""

    lower: Float[Array, "*levels"]
    upper: Float[Array, "*levels"]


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
    return eqx.tree_at(lambda old: old.target_prob, problem, _unless_broken(requirements, scaled))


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
    return Bounds(*(_converged(f(problem, model)).value for f in (lower_bound, upper_bound)))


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
    ends = _each_level(lambda box: _range_of_ratios(problem, box), model)
    return Bounds(*(_unless_broken(requirements, end) for end in ends))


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
            sign * design @ _converged(bound(regression, LikelihoodRatio(box.level))).theta.eta
            for sign, bound in ((1, lower_bound), (-1, upper_bound))
        )

        def balanced(bound: Callable[..., Solution], quantile: Array) -> Array:
            basis = build_basis(quantile[:, None], action, p, pi)
            return _converged(bound(_with_basis(problem, basis), box)).value

        return Bounds(
            balanced(lower_bound, jnp.where(pi > 0, low, high)),
            balanced(upper_bound, jnp.where(pi > 0, high, low)),
        )

    return _each_level(at_level, model)


def relaxed_moments(problem: Problem, model: Model, radius: ArrayLike) -> Bounds:
    """Return the bounds with ‖mean((w − 1)·ψ)‖₂ ≤ `radius` in place of the exact moments.

    This is the quadratic constraint of Ishikawa and He (2023), *Kernel conditional moment
    constraints for confounding robust inference*. Unlike the exact moments, it does not collapse
    the bounds as the basis grows. It works under `jit` and `vmap`, and has no derivative.

    Args:
        problem: the logged data. The scales of its basis columns matter here.
        model: any sensitivity model.
        radius: one number, at least 0. At 0 these are the core's bounds, and they widen to those
            with no moment constraints.

    Returns:
        Valid bounds, centred on `ipw(problem)`. Each is within 1e-6 of its distance from there of
        the exact one, or 1e-3 in float32.

    Examples:
        >>> problem = Problem([1.0, 3.0], [0.5, 0.5], [0.5, 0.5], [[1.0], [1.0]])
        >>> [round(float(end), 2) for end in relaxed_moments(problem, Tan(2), 0.05)]
        [1.7, 2.4]
    """
    check_arguments(problem, model, Newton())
    radius = as_numbers("radius", radius)
    if radius.ndim:
        raise ValueError(f"`radius` must be one number, but has shape {radius.shape}.")
    broken = not_finite(radius) | (radius < 0)
    requirements = [Requirement(None, "radius", radius, broken, "be finite and at least 0")]
    enforce(requirements)
    radius = jnp.asarray(radius, problem.outcome.dtype)
    negated = eqx.tree_at(lambda old: old.outcome, problem, -problem.outcome)

    def at_level(model: Model) -> Bounds:
        lower, upper = (_relaxed_bound(side, model, radius) for side in (problem, negated))
        return Bounds(lower, -upper)

    return Bounds(*(_unless_broken(requirements, end) for end in _each_level(at_level, model)))


def percentile_bootstrap(
    bounds_fn: Callable[[Problem], Bounds],
    problem: Problem,
    *,
    draws: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Bounds:
    """Return Zhao, Small and Bhattacharya's interval, which covers the whole of the bounds.

    Its ends are a low quantile of the resampled lower bounds and a high one of the upper bounds.
    `bounds_fn` gets each resample as `problem` with its `sample_weight` multiplied by the number
    of times that each row was drawn. It may use those weights to fit the propensity again.

    Args:
        bounds_fn: from a problem to its `Bounds`.
        problem: the logged data.
        draws: the number of resamples.
        confidence: that of the interval.
        seed: fixes the resamples.
        progress: show a bar if the work is long.

    Returns:
        The interval's two ends, as `Bounds`.

    References:
        Zhao, Small and Bhattacharya (2019), *Sensitivity analysis for inverse probability weighting
        estimators via the percentile bootstrap*.

    Examples:
        >>> y, half = np.linspace(0, 1, 100), np.full(100, 0.5)
        >>> problem = Problem(y, half, half, half[:, None])
        >>> interval = percentile_bootstrap(lambda p: fractional_zsb(p, Tan(2)), problem, draws=200)
        >>> [round(float(end), 1) for end in interval]
        [0.4, 0.6]
    """
    check_count("draws", draws, least=2)
    confidence = float(read_confidence(confidence))
    rng, ends = np.random.default_rng(seed), []
    given = problem.sample_weight
    weight = np.ones_like(problem.outcome) if given is None else np.asarray(given)
    rows = np.flatnonzero(weight)
    with progress_bar("Bootstrap", draws, progress) as bar:
        for draw in range(draws):
            counts = np.bincount(rng.choice(rows, len(rows)), minlength=len(weight))
            resample = dataclasses.replace(problem, sample_weight=weight * counts.astype("f4"))
            try:
                ends.append(np.asarray_chkfinite(bounds_fn(resample)))
            except ValueError as error:
                # Leaving out the draws that failed would bias the rest.
                raise ValueError(f"Resample {draw} of the bootstrap failed: {error}") from error
            bar.update()
    lower, upper = np.stack(ends, axis=1)
    tail = (1 - confidence) / 2
    interval = np.quantile(lower, tail, axis=0), np.quantile(upper, 1 - tail, axis=0)
    return Bounds(*(jnp.asarray(end, weight.dtype) for end in interval))


def _relaxed_bound(problem: Problem, model: Model, radius: Array) -> Array:
    # Zeros in the basis's own shape drop the moments with no second compilation.
    unconstrained = eqx.tree_at(lambda old: old.basis, problem, jnp.zeros_like(problem.basis))
    ends = lower_bound(problem, model), lower_bound(unconstrained, model)
    return _value_if_converged(*_solve_relaxed(problem, model, radius, *ends))


@quick_jit
def _solve_relaxed(*arguments: Any) -> tuple[Array, Status]:
    problem, model, radius, exact, free = without_derivative(_NO_DERIVATIVE, arguments)
    return solve_relaxed(Program.build(problem, model), radius, exact, free)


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


def _each_level(bounds_at: Callable[[Model], Bounds], model: Model) -> Bounds:
    if not np.ndim(model.level):
        return bounds_at(model)
    each = [bounds_at(model.with_level(level)) for level in model.level]
    return Bounds(*(jnp.stack(ends) for ends in zip(*each, strict=True)))


def _with_basis(problem: Problem, basis: Array) -> Problem:
    return dataclasses.replace(problem, basis=basis.astype(problem.basis.dtype))


def _converged(solution: Solution) -> Solution:
    return dataclasses.replace(solution, value=_value_if_converged(solution.value, solution.status))


def _value_if_converged(value: Array, status: Status) -> Array:
    """Refuse a solve that failed. Under a transform, where nothing can be raised, give NaN."""
    if cause := first_failure(status):
        raise ValueError(f"A solve did not converge. {cause}")
    return jnp.where(status == Status.converged, value, jnp.nan)


def _unless_broken(requirements: list[Requirement], values: Array) -> Array:
    """Return NaN for traced input that `enforce` could not refuse."""
    if is_concrete([each.broken for each in requirements]):
        return values
    return jnp.where(
        jnp.stack([jnp.any(each.broken) for each in requirements]).any(), jnp.nan, values
    )
