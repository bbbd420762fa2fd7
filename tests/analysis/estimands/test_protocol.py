"""The protocol of an estimand, through the ATC and through one that the package does not have."""

import numpy as np
import pytest
from scipy.special import expit

import kcmc_jax as kcmc
from kcmc_jax.analysis.estimands import Estimate
from kcmc_jax.analysis.estimands.effects import Effect
from tests.analysis.simulations import GRID, REACH
from tests.analysis.tables import changed, ends, quick, run, three_arms, two_arms, unwarned

DATA = two_arms()


@pytest.mark.parametrize("estimator", ["augmented", "normalized", "plain"])
def test_the_atc_is_minus_the_att_with_the_arms_swapped(estimator):
    atc, att = (quick(DATA, estimator=estimator, policy=x) for x in (kcmc.ATC(), kcmc.ATT(0, 1)))
    assert ends(atc) == pytest.approx(-ends(att)[::-1], abs=1e-7)
    assert atc.estimand == "ATC on y of t = 1 (treated) against 0 (control)"


def test_the_atc_against_its_closed_form():
    report = run(two_arms(n=2000), policy=kcmc.ATC())
    truth = np.average(1 + GRID[0] / 2, weights=expit(0.3 * GRID[1] - 0.6 * GRID[0]))
    assert abs(report.lower[0] - (truth - REACH)) < 3 * report.lower_se[0]
    assert abs(report.upper[0] - (truth + REACH)) < 3 * report.upper_se[0]


def test_the_atc_among_three_arms_uses_its_own_two():
    data, _ = three_arms()
    report = quick(data, policy=kcmc.ATC("c", "a"))
    assert report.arms == ("a", "c")
    np.testing.assert_array_equal(report.rows, np.flatnonzero(data["t"] != "b"))


def test_a_subgroup_without_controls_has_no_atc():
    with pytest.raises(ValueError, match="no control row, so it has no ATC"):
        quick(DATA, policy=kcmc.ATC(), subgroup=DATA["t"])


class TwoMeans(Effect):
    """The ATE from two functionals, the second taken at its other side."""

    def _functionals(self, sample):
        return self._weighing(sample, 1, 0), self._weighing(sample, 0, 1)

    def _estimate(self, sample, score, sign):
        difference = score(0, sign) - score(1, -sign)
        return Estimate.ratio_of_means(sample, difference, sample.population.weight)

    def _weights(self, sample, ratios):
        return ratios[0] - ratios[1]


def test_an_estimand_of_two_functionals_needs_no_other_change():
    ours, ate = (quick(DATA, estimator="augmented", policy=x) for x in (TwoMeans(), kcmc.ATE()))
    assert ends(ours) == pytest.approx(ends(ate), abs=1e-6)


class PerHundred(kcmc.ATE):
    def _estimate(self, sample, score, sign):
        return Estimate.ratio_of_means(sample, 100 * score(0, sign), sample.population.weight)


@pytest.mark.parametrize("estimand", [TwoMeans(), PerHundred()])
def test_an_estimand_that_combines_scores_its_own_way_is_refused_what_it_did_not_claim(estimand):
    with pytest.raises(ValueError, match="Conditional bounds are for ATE"):
        unwarned(run, DATA, policy=estimand).conditional()
    with pytest.raises(ValueError, match="cannot keep missing outcomes"):
        run(DATA | {"y": changed(DATA["y"], 3, np.nan)}, policy=estimand, keep_missing=True)


class Total(Effect):
    def _functionals(self, sample):
        return (self._weighing(sample, 1, 1),)


def test_an_estimand_that_names_no_range_is_held_to_none():
    report = quick(DATA | {"y": DATA["y"] + 100}, policy=Total())
    assert report.estimate == pytest.approx(205, abs=0.5)


class OnOverlap(kcmc.ATE):
    def _tilt(self, sample, propensity):
        return propensity.prod(axis=1)


def test_a_population_that_depends_on_the_treatment_fit():
    table = two_arms(n=2000)
    report = run(table, policy=OnOverlap(), propensity="p")
    e = expit(0.6 * GRID[0] - 0.3 * GRID[1])
    truth = np.average(1 + GRID[0] / 2, weights=e * (1 - e))
    assert abs(report.lower[0] - (truth - REACH)) < 3 * report.lower_se[0]
    assert abs(report.upper[0] - (truth + REACH)) < 3 * report.upper_se[0]
    group = report.by(table["x1"] > 0)[True]
    alone = run(table, policy=OnOverlap(), propensity="p", subgroup=table["x1"] > 0)
    assert group.estimate == pytest.approx(alone.estimate)
