"""Smaller forms of the studies in bench/inference.py."""

import numpy as np
import pytest
from scipy.stats import binom, norm

import kcmc_jax as kcmc
from tests.inference import simulations
from tests.inference.cases import paper_problem, solve_and_infer

pytestmark = pytest.mark.slow

SAMPLES = 200


def test_a_box_has_the_right_coverage_optimism_and_spread():
    # The sharp h is π/p times the quantile of each arm, whose coefficients the design gives.
    slopes = [[0, -1.5], [0.5, 1.5], [-0.5, -2], [0, 1], [0, 0.5]]
    eta = np.ravel([np.array([2.5, 0.5]) + norm.ppf(1 / 3), *slopes])
    result = simulations.simulate(kcmc.Tan(2), 2000, SAMPLES, theta=kcmc.Theta(eta, 0.0))
    low, high = np.array(binom.interval(0.99, SAMPLES, 0.95)) / SAMPLES
    truth = simulations.DESIGN.sharp_bounds(2)[0]
    assert low <= simulations.coverage(result["ours"].interval(), truth, SAMPLES) <= high
    optimism, deviation = simulations.accuracy(result)
    assert optimism == pytest.approx(1, abs=0.3)
    assert deviation == pytest.approx(1, abs=0.2)


def test_a_smooth_model_has_the_right_optimism_and_spread():
    model = kcmc.Tan(4) & kcmc.Pearson(0.02)
    theta = simulations.population(model, n=SAMPLES * 500)[1]
    optimism, deviation = simulations.accuracy(
        simulations.simulate(model, 2000, SAMPLES, theta=theta)
    )
    assert optimism == pytest.approx(1, abs=0.3)
    assert deviation == pytest.approx(1, abs=0.2)


def test_the_hessian_of_a_smooth_model_matches_finite_differences():
    assert simulations.difference_error(paper_problem(), kcmc.Tan(4) & kcmc.Pearson(0.02)) < 1e-6


def test_the_hessian_of_a_box_matches_the_closed_form():
    assert simulations.hessian_error(10_000, samples=50) < 0.1


def test_the_bound_rises_with_the_rank_and_both_criteria_peak():
    selection = simulations.rank_curves(0, [1, 5, 10, 40])
    assert np.all(np.diff(selection.bound) > 0)
    for curve in (selection.penalized, selection.cross_validation):
        assert curve.argmax() in (1, 2)
    assert selection.rank == selection.ranks[selection.penalized.argmax()]


def test_the_gic_does_not_choose_among_bases_that_crowd_the_rows():
    model, ranks = kcmc.Tan(1.5), [1, 5, 40]
    make_problem = simulations.nested_problems(0, 40, sample_weight=np.arange(1000) < 150)
    selection = kcmc.select_rank(make_problem, model, ranks)
    assert selection.criterion == "cross_validation"
    assert selection.rank < 40
    with pytest.raises(ValueError, match=r"cannot judge rank 40.*fewer than 4 rows a column"):
        kcmc.select_rank(make_problem, model, ranks, folds=None)
    with pytest.warns(UserWarning, match="collapses"):
        assert solve_and_infer(make_problem(40), model).crowded
    assert not solve_and_infer(make_problem(40), kcmc.Tan(1)).crowded
