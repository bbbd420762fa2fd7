import jax
import numpy as np
import pytest

import kcmc_jax as kcmc
from kcmc_jax.baselines import relaxed_moments
from tests.designs import DESIGNS, arrays, make
from tests.marks import slow_unless
from tests.models.examples import MODELS
from tests.oracle import primal
from tests.properties import estimate

TAN = kcmc.Tan(2)


def assert_matches_clarabel(problem, model, radius):
    ends = relaxed_moments(problem, model, radius)
    for side, sign, end in zip(("lower", "upper"), (1, -1), ends, strict=True):
        exact = primal(problem, model, side, radius=radius)
        # Clarabel's own error is all that it may be passed by.
        assert -1e-7 <= sign * (exact - end) <= 1e-5 * abs(exact - estimate(problem)), side


@pytest.mark.parametrize(
    "name", slow_unless(["Tan", "Hellinger", "Tan & TotalVariation"], lambda name: name == "Tan")
)
def test_it_matches_clarabel_and_never_passes_it(name):
    for design, radius in zip(DESIGNS, (0.03, 1e-2, 0.2, 1e-3, 0.1, 1e-5, 0.5), strict=True):
        assert_matches_clarabel(make(design), MODELS[name], radius)


def test_columns_that_are_dependent_or_of_unlike_scales():
    basis = arrays()["basis"] * 10.0 ** np.arange(-3, 4)
    basis[:, 2], basis[:, 4] = 0, 5 * basis[:, 3]
    assert_matches_clarabel(make(basis=basis), TAN, 0.05)


def test_the_radius_runs_from_the_exact_moments_to_none_in_any_unit():
    problem = make()
    for radius, basis in ((0, problem.basis), (1e-14, problem.basis), (1e9, 0 * problem.basis)):
        exact = [primal(make(basis=basis), TAN, side) for side in ("lower", "upper")]
        np.testing.assert_allclose(relaxed_moments(problem, TAN, radius), exact, atol=1e-8)
    scaled = make(outcome=1e9 * problem.outcome, basis=1e-7 * problem.basis)
    expected = 1e9 * np.array(relaxed_moments(problem, TAN, 0.05))
    np.testing.assert_allclose(relaxed_moments(scaled, TAN, 0.05e-7), expected, rtol=1e-6)


def test_a_sweep_from_no_confounding_and_an_outcome_of_zero():
    problem = make()
    lower, upper = relaxed_moments(problem, kcmc.Tan([1, 2]), 0.05)
    np.testing.assert_allclose([lower[0], upper[0]], estimate(problem))
    np.testing.assert_allclose([lower[1], upper[1]], relaxed_moments(problem, TAN, 0.05))
    assert relaxed_moments(make(outcome=np.zeros(120)), TAN, 0.05) == (0, 0)


@pytest.mark.slow
def test_jit_and_vmap_in_float32_where_a_bad_radius_gives_nan():
    exact = primal(make(), TAN, radius=0.05)
    with jax.enable_x64(False):
        mapped = jax.vmap(lambda radius: relaxed_moments(make(), TAN, radius).lower)
        good, bad = np.asarray(jax.jit(mapped)(np.array([0.05, -1])))
    assert good == pytest.approx(exact, abs=1e-3 * (estimate(make()) - exact))
    assert np.isnan(bad)


@pytest.mark.parametrize("radius", [-0.1, np.nan, np.inf, [0.1, 0.2], "wide"])
def test_a_bad_radius_is_named(radius):
    with pytest.raises((TypeError, ValueError), match="`radius`"):
        relaxed_moments(make(), TAN, radius)


def test_a_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda radius: relaxed_moments(make(), TAN, radius).lower)(0.05)
