"""Intervals where events are few or absent: wide enough, nested, and in step with `breakdown`."""

import numpy as np
import pytest
from statsmodels.stats.proportion import proportion_confint

import kcmc_jax as kcmc
from tests.analysis.field import answer
from tests.analysis.tables import warning_of


def no_clicks():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 1200))
    t = np.arange(1200) % 10
    return {"x": x, "z": z, "t": t, "y": 1.0 * (rng.random(1200) < 0.05) * (t != 3)}


def many_arms(n, arms):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    shares = rng.dirichlet(np.full(arms, 1.5)) * 0.9 + 0.1 / arms
    t = rng.choice(arms, n, p=shares)
    table = {"x": x, "z": z, "t": t, "y": 1.0 * (rng.random(n) < 0.007), "p": shares[t]}
    return table, kcmc.Discrete(dict(enumerate(rng.dirichlet(np.full(arms, 0.3)))))


@pytest.mark.parametrize("always", [False, True], ids=["never", "always"])
def test_an_arm_with_one_outcome_has_wilsons_limit_which_grows_with_the_level(always):
    table = no_clicks()
    if always:
        table["y"] = 1 - table["y"]
    options = {"policy": kcmc.Always(3), "model": kcmc.Tan([1, 2, 4])}
    report = answer(table, logging_prob=np.full(1200, 0.1), **options)
    reach = 1 - report.lower_ci if always else report.upper_ci
    wilson = proportion_confint(0, 120, method="wilson")[1]
    # The worst case weights each event by p + Γ(1 - p).
    assert reach == pytest.approx(wilson * (0.1 + 0.9 * np.array([1, 2, 4])), rel=0.1)
    warning = warning_of(report, "small_sample")
    assert "all have the same outcome" in warning
    assert "rust the bounds" not in warning


def test_the_same_holds_with_a_fitted_propensity_and_for_a_contrast():
    policy = kcmc.Always(3) - kcmc.Always(0)
    value = answer(no_clicks(), policy=kcmc.Always(3), model=kcmc.Tan([1, 2]))
    assert 0.025 < value.upper_ci[0] < value.upper_ci[1] / 1.5
    contrast = answer(no_clicks(), policy=policy, model=kcmc.Tan([1, 2]))
    assert contrast.upper_ci[0] - contrast.estimate > value.upper_ci[0] - value.estimate


@pytest.mark.parametrize("price", [20.0, -20.0])
def test_an_arm_that_never_spends_may_still_do_so(price):
    table = no_clicks()
    table["y"] *= price * np.random.default_rng(1).uniform(0.9, 1.1, 1200)
    options = {"policy": kcmc.Always(3), "model": kcmc.Tan([1, 2])}
    report = answer(table, logging_prob=np.full(1200, 0.1), **options)
    reach = (report.upper_ci if price > 0 else report.lower_ci) / price
    wilson = proportion_confint(0, 120, method="wilson")[1]
    assert reach == pytest.approx(wilson * np.array([1, 1.9]), rel=0.1)


@pytest.mark.parametrize("units", [25, 500], ids=["shared in a cluster", "not shared"])
def test_clusters_count_once_as_far_as_their_rows_share_their_events(units):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 2000))
    cluster = np.arange(2000) // 20
    t = 1 * (cluster < 25)
    y = (1 - t) * np.repeat(rng.random(4 * units) < 0.1, 500 // units)
    options = {"policy": kcmc.Always(1), "model": kcmc.Tan(1), "cluster": cluster}
    report = answer({"x": x, "z": z, "t": t, "y": y}, logging_prob=0.75 - t / 2, **options)
    wilson = proportion_confint(0, units, method="wilson")[1]
    assert report.upper_ci == pytest.approx(wilson, abs=0.005)


@pytest.mark.parametrize("on", ["x", "kind"])
def test_conditional_intervals_warn_of_a_stretch_without_events(on):
    rng = np.random.default_rng(0)
    x, z, draw = rng.normal(size=(3, 2000))
    table = {"x": x, "z": z, "kind": np.where(x < -0.5, "young", "old"), "t": np.arange(2000) % 2}
    table["y"] = (draw > 0.5) & (x >= -0.5)
    report = kcmc.analyze(table, "y", "t", ["z", on], model=kcmc.Tan(1))
    with pytest.warns(kcmc.AnalysisWarning, match=f"For some values of '{on}'.* 0 event"):
        report.conditional(on)
    report.conditional("z")


def test_conditional_bounds_on_few_events_warn():
    report = answer(no_clicks(), policy=kcmc.Always(3))
    with pytest.warns(kcmc.AnalysisWarning, match=r"0 event.*report\.by"):
        report.conditional("x")


@pytest.mark.parametrize("arms", [4, pytest.param(34, marks=pytest.mark.slow)])
def test_each_interval_holds_those_below_it_and_breakdown_agrees(arms):
    table, policy = many_arms(300 * arms, arms)
    levels = np.array([1, 1.5, 2, 3, 5])
    report = answer(table, policy=policy, logging_prob="p", model=kcmc.Tan(levels))
    for side in report.lower_ci, report.lower, -report.upper, -report.upper_ci:
        assert (np.diff(side) <= 0).all()
    for null in 0.0, 0.001, 0.003, 0.02, 0.03:
        holds_null = (report.lower_ci <= null) & (null <= report.upper_ci)
        assert holds_null.tolist() == (levels >= report.breakdown(null).interval).tolist()
