"""The specification error and the diagnostics of the weights."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kcmc_jax as kcmc
from tests.inference.cases import SMALL, approx, small_problem

BOX = kcmc.Tan(2)


def test_the_lipschitz_constant_is_the_papers():
    problem = small_problem()
    unit = np.sqrt(np.mean((1 - problem.logging_prob) ** 2))
    assert_allclose(kcmc.lipschitz_constant(problem, kcmc.Tan([1, 3])), [0, 2 * unit])
    assert kcmc.lipschitz_constant(problem, BOX & kcmc.KL(0.1)) == approx(unit)
    assert kcmc.lipschitz_constant(problem, kcmc.Box(0.25, 1.5)) == approx(0.75)
    assert kcmc.lipschitz_constant(problem, kcmc.KL(0.1)) == np.inf


@given(gamma=st.floats(1.1, 10), seed=st.integers(0, 99), upper=st.booleans())
def test_the_specification_error_limits_what_a_richer_basis_gains(gamma, seed, upper):
    model, bound = kcmc.Tan(gamma), kcmc.upper_bound if upper else kcmc.lower_bound
    weight = np.random.default_rng(seed).integers(0, 3, SMALL)
    rich = small_problem(sample_weight=weight)
    poor = small_problem(sample_weight=weight, basis=rich.basis.at[:, 1].set(0))
    best = bound(rich, model)
    h, psi = rich.basis @ best.theta.eta, poor.basis[:, :1]
    squares = np.linalg.lstsq(psi * weight[:, None] ** 0.5, h * weight**0.5)[1][0]

    error = kcmc.specification_error(poor, model, h)
    constant = kcmc.lipschitz_constant(poor, model)
    assert error == approx(constant * np.sqrt(squares / weight.sum()))
    assert abs(best.value - bound(poor, model).value) <= error
    assert kcmc.specification_error(rich, kcmc.KL(0.1), h) == 0


@pytest.mark.parametrize("reference", [np.ones(3), np.full(SMALL, np.nan)])
def test_a_bad_reference_is_named(reference):
    with pytest.raises(ValueError, match="`reference` must"):
        kcmc.specification_error(small_problem(), BOX, reference)


@pytest.mark.parametrize(("bound", "sign"), [(kcmc.lower_bound, 1), (kcmc.upper_bound, -1)])
def test_diagnostics_find_the_row_that_carries_the_bound(bound, sign):
    problem = small_problem(outcome=small_problem().outcome.at[7].set(-sign * 1e3))
    solution = bound(problem, BOX)
    result = kcmc.weight_diagnostics(problem, solution, top=1)
    size = solution.weights * problem.ratio
    assert result.largest == solution.weights.max()
    assert result.effective_sample_size == approx(size.sum() ** 2 / np.sum(size**2))
    assert result.top_rows.tolist() == [7]
    moved = (solution.weights[7] - 1) * problem.reward[7] / SMALL
    share = moved / (solution.value - problem.reward.mean())
    assert result.top_share == approx(share, rel=0.01)


def test_diagnostics_without_confounding_count_the_rows_that_have_weight():
    kept = np.arange(SMALL) < 100
    problem = small_problem(target_prob=small_problem().logging_prob, sample_weight=kept)
    result = kcmc.weight_diagnostics(problem, kcmc.lower_bound(problem, kcmc.Tan(1)))
    assert_allclose([result.largest, result.effective_sample_size, result.top_share], [1, 100, 0])


def test_diagnostics_of_a_failed_solve_are_refused_or_nan():
    problem = small_problem()
    failed = dataclasses.replace(kcmc.lower_bound(problem, BOX), status=kcmc.Status.stalled)
    with pytest.raises(ValueError, match="did not converge"):
        kcmc.weight_diagnostics(problem, failed)
    result = jax.jit(kcmc.weight_diagnostics)(problem, failed)
    assert np.isnan([result.largest, result.effective_sample_size, result.top_share]).all()
