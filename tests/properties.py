"""The properties that every model and every solver must have.

Each takes a problem, a model, a solver and a tolerance, which is a share of the bound's distance
from the estimate with no confounding. None changes a shape, so one compilation serves them all.
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np

import kcmc_jax as kcmc

_loss = jax.jit(kcmc.dual_loss)


def estimate(problem):
    return float(problem.mass @ problem.reward)


def bound_at(theta, problem, model):
    loss, mass = np.asarray(_loss(theta, problem, model)), np.asarray(problem.mass)
    return -mass[mass > 0] @ loss[mass > 0]


def _rounding(problem):
    return 1e3 * np.finfo(problem.outcome.dtype).eps * float(problem.mass @ abs(problem.reward))


def _solve(problem, model, solver, tolerance):
    """Return the lower bound, and by how much it may fall short."""
    value = float(kcmc.lower_bound(problem, model, solver).value)
    assert np.isfinite(value)
    return value, tolerance * abs(estimate(problem) - value) + _rounding(problem)


def bounds_enclose_the_estimate(problem, model, solver, tolerance):
    lower, upper = (f(problem, model, solver) for f in (kcmc.lower_bound, kcmc.upper_bound))
    assert lower.value - _rounding(problem) <= estimate(problem) <= upper.value + _rounding(problem)
    assert (lower.side, upper.side) == ("lower", "upper")


def value_is_the_dual_loss(problem, model, solver, tolerance):
    lower, upper = (f(problem, model, solver) for f in (kcmc.lower_bound, kcmc.upper_bound))
    negated = dataclasses.replace(problem, outcome=-problem.outcome)
    assert abs(lower.value - bound_at(lower.theta, problem, model)) <= _rounding(problem)
    assert abs(upper.value + bound_at(upper.theta, negated, model)) <= _rounding(problem)


def bounds_widen_with_the_level(problem, model, solver, tolerance):
    if model.level is None:
        box = kcmc.Box(model.box.lower / 2, model.box.upper * 2)
        wider = box if model.divergence is None else box & model.divergence
    else:
        wider = model.with_level(model.level * 1.5)
    value, slack = _solve(problem, model, solver, tolerance)
    assert _solve(problem, wider, solver, tolerance)[0] <= value + slack


def bounds_narrow_with_the_basis(problem, model, solver, tolerance):
    fewer = eqx.tree_at(lambda p: p.basis, problem, problem.basis.at[:, 2::2].set(0))
    value, slack = _solve(problem, model, solver, tolerance)
    assert _solve(fewer, model, solver, tolerance)[0] <= value + slack


def any_theta_is_valid(problem, model, solver, tolerance):
    solution, rng = kcmc.lower_bound(problem, model, solver), np.random.default_rng(0)
    for size in (1e-4, 1e-2, 1.0, 100.0):
        eta = solution.theta.eta + size * rng.normal(size=solution.theta.eta.shape)
        theta = kcmc.Theta(eta, solution.theta.eta_f + size * rng.random())
        assert bound_at(theta, problem, model) <= solution.value + solution.gap + _rounding(problem)


def gap_is_never_understated(problem, model, solver, tolerance):
    """The weights are feasible and give value + gap, so the optimum cannot lie beyond that."""
    solution = kcmc.lower_bound(problem, model, solver)
    w, mass, basis = (np.asarray(x) for x in (solution.weights, problem.mass, problem.basis))
    a, b = model.limits(problem.logging_prob)
    eps = np.finfo(w.dtype).eps
    assert np.all((w >= a - 8 * eps) & (w <= b * (1 + 8 * eps)))
    assert np.all(abs((mass * (w - 1)) @ basis) <= 1e3 * eps * ((mass * (w + 1)) @ abs(basis)))
    if model.divergence is not None:
        budget = model.divergence.budget
        assert mass @ model.divergence.f(solution.weights) <= budget + 1e3 * eps * (1 + budget)
    attained = mass @ (w * np.asarray(problem.reward))
    assert -_rounding(problem) <= attained - solution.value <= solution.gap + _rounding(problem)


def row_order_does_not_matter(problem, model, solver, tolerance):
    order = np.random.default_rng(0).permutation(len(problem.outcome))
    shuffled, other = jax.tree.map(lambda x: x[order] if np.ndim(x) else x, (problem, model))
    value, slack = _solve(problem, model, solver, tolerance)
    assert abs(_solve(shuffled, other, solver, tolerance)[0] - value) <= slack


def units_do_not_matter(problem, model, solver, tolerance):
    scales = 10.0 ** np.linspace(-6, 9, problem.basis.shape[1])
    basis = problem.basis * scales.astype(problem.basis.dtype)
    value, slack = _solve(problem, model, solver, tolerance)
    for unit in (1e-9, 1e9):
        scaled = dataclasses.replace(problem, outcome=problem.outcome * unit, basis=basis)
        assert abs(_solve(scaled, model, solver, tolerance)[0] / unit - value) <= slack


PROPERTIES = (
    bounds_enclose_the_estimate,
    value_is_the_dual_loss,
    bounds_widen_with_the_level,
    bounds_narrow_with_the_basis,
    any_theta_is_valid,
    gap_is_never_understated,
    row_order_does_not_matter,
    units_do_not_matter,
)
