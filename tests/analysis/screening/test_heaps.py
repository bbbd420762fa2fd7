"""Codes for missing values, and codes for yes and no."""

import numpy as np
import pytest

import kcmc_jax as kcmc
from tests.analysis.screening.tables import codes, doubts, people


def coded(values, marks, share=0.05, seed=1):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(len(values)) < share, rng.choice(marks, len(values)), values)


@pytest.mark.parametrize("n", [500, 30_000])
@pytest.mark.parametrize(
    ("outcome", "shift", "marks"),
    [
        ("rounded", 20, [-9]),
        ("rounded", 20, [99]),
        ("rounded", 20, [-9, 999]),
        ("rounded", 20, [97, 98, 99]),
        ("normal", 0, [-99]),
        ("binary", 0, [9]),
        ("binary", 1, [7, 9]),
        ("binary", 0, [-9, 9]),
        ("ordinal", 0, [8, 9]),
        ("ordinal", 0, [-1]),
        ("counts", 0, [-9, -8, -7]),
        ("log-normal", 0, [-1]),
        ("zero-inflated", 0, [-9]),
        ("zero-inflated", 0, [99999]),
    ],
)
def test_a_code_in_the_outcome_is_named(n, outcome, shift, marks):
    table = people(n, outcome=outcome)
    y = coded(table["y"] + shift, marks)
    (doubt,) = doubts(table | {"y": y})
    assert doubt.startswith(f"The outcome 'y' is {' or '.join(map(str, marks))} on ")
    for unit in 1e-3, 0.7, 1e9:
        assert codes(table | {"y": unit * y}) == ["missing_code"]


@pytest.mark.parametrize(
    ("column", "mark"), [("x", 99), ("x", -1), ("z", 9), ("income", -9), ("z", 500), ("t", 999)]
)
def test_a_code_in_a_covariate_or_a_dose_is_named(column, mark):
    table = people(covariates="mixed")
    table["t"] = table["t"] + np.random.default_rng(2).normal(5, size=2000)
    table[column] = coded(table[column], [mark])
    (doubt,) = doubts(table, policy=kcmc.Gaussian(5, 1))
    assert (doubt.code, f"{column!r} is {mark} on" in doubt) == ("missing_code", True)


@pytest.mark.parametrize(
    ("outcome", "marks", "share"),
    [
        ("binary", [-5, -5, -4], 0.45),
        ("counts", [-5] * 30 + [-4], 0.35),
        ("rounded", [999], 0.6),
        ("counts", [-1], 0.1),
    ],
)
def test_codes_of_any_share_are_named_with_the_caveat_on_censoring(outcome, marks, share):
    table = people(outcome=outcome)
    (doubt,) = doubts(table | {"y": coded(table["y"], marks, share)})
    assert f"'y' is {' or '.join(map(str, sorted(set(marks))))} on" in doubt
    assert "not for censoring" in doubt


def test_a_code_is_found_beside_real_gaps():
    table = people(covariates="mixed")
    table["x"] = coded(table["x"], [999, np.nan], 0.1)
    table["y"] = coded(table["y"], [-99, np.nan], 0.1, seed=2)
    outcome, covariate = doubts(table, keep_missing=True)
    assert "'y' is -99 on" in outcome
    assert "'x' is 999 on" in covariate


@pytest.mark.parametrize("zeros", [0.03, 0.3, 0.95])
def test_zeros_and_top_codes_are_no_codes(zeros):
    table = people()
    rng = np.random.default_rng(3)
    earnings = np.minimum(rng.normal(5000, 500, (2, 2000)), 5800) * (rng.random((2, 2000)) > zeros)
    assert not doubts(table | {"y": earnings[0], "before": earnings[1]})


@pytest.mark.parametrize("seed", range(4))
def test_a_code_that_a_skewed_tail_reaches_is_named_and_the_same_top_code_is_not(seed):
    table = people(seed=seed)
    income = np.round(20_000 * np.exp(0.3 * table["y"]))
    (doubt,) = doubts(table | {"y": coded(income, [99_999])})
    assert "'y' is 99999 on" in doubt
    assert not doubts(table | {"y": np.minimum(2 * income, 99_999)})


@pytest.mark.parametrize("mark", ["1900-01-01", "1970-01-01", "2099-12-31"])
def test_a_placeholder_date_is_named(mark):
    table = people()
    dates = np.datetime64("2020-01-01") + (300 * table["x"]).astype("timedelta64[D]")
    assert not doubts(table | {"x": dates})
    (doubt,) = doubts(table | {"x": coded(dates, [np.datetime64(mark)])})
    assert f"'x' is {mark} on" in doubt


def test_a_minus_one_beside_counts_is_not_called_far():
    table = people(outcome="counts")
    (doubt,) = doubts(table | {"y": coded(table["y"], [-1], 0.1)})
    assert "in a heap below its other values, of which none is negative" in doubt


def test_three_remote_rows_are_a_heap():
    table = people(500)
    table["y"][:3] = 999
    assert codes(table) == ["missing_code"]


def test_a_flag_whose_gaps_were_filled_with_its_mean_has_no_code():
    flag = np.random.default_rng(4).choice([0, 0.12, 1], 2000, p=[0.8, 0.09, 0.11])
    assert not doubts(people() | {"flag": flag})


def test_the_size_of_the_largest_state_is_no_code():
    sizes = np.array([1.2, 2.5, 3.1, 4.4, 5.0, 6.3, 7.7, 9.1, 24.6])
    assert not doubts(people() | {"size": np.random.default_rng(4).choice(sizes, 2000)})


@pytest.mark.parametrize("policy", [kcmc.RiskRatio(), kcmc.Always(1) / kcmc.Always(0)])
def test_a_ratio_of_ones_and_twos_is_to_be_recoded(policy):
    table = people(outcome="binary")
    (doubt,) = doubts(table | {"y": 2 - table["y"]}, policy=policy)
    assert (doubt.code, "'y' takes only the values 1 and 2" in doubt) == ("outcome_coding", True)
    assert not doubts(table | {"y": 100 * table["y"]}, policy=policy)
    assert not doubts(table | {"y": 2 - table["y"]})


def test_an_odds_ratio_recommends_a_risk_ratio_only_for_amounts():
    table = people(outcome="binary")
    with pytest.raises(ValueError, match=r"its absence as 0\.$"):
        doubts(table | {"y": 1 + table["y"]}, policy=kcmc.OddsRatio())
    with pytest.raises(ValueError, match="use RiskRatio"):
        doubts(people(outcome="counts"), policy=kcmc.OddsRatio())
