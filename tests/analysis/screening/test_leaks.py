"""Columns, subgroups and policies that know the outcome or the treatment."""

import numpy as np
import pytest

import kcmc_jax as kcmc
from tests.analysis.screening.tables import codes, doubts, people, take

N = 1000
NOISE, OTHER = np.random.default_rng(9).normal(size=(2, N))


@pytest.mark.parametrize("n", [500, 20_000])
@pytest.mark.parametrize("outcome", ["normal", "binary", "rare", "ordinal", "zero-inflated"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("within_arm", [False, True])
def test_the_row_number_of_a_sorted_file_is_named(n, outcome, sign, within_arm):
    table = people(n, outcome=outcome)
    table = take(table, np.lexsort((sign * table["y"], within_arm * table["t"])))
    table = take(table | {"row": np.arange(n)}, np.random.default_rng(1).permutation(n))
    (doubt,) = doubts(table)
    assert (doubt.code, "covariate 'row'" in doubt) == ("outcome_leak", True)


@pytest.mark.parametrize(
    ("outcome", "make"),
    [
        ("binary", lambda y: y * np.exp(NOISE)),
        ("binary", lambda y: y * np.exp(NOISE) * (OTHER > 0.5)),
        ("binary", lambda y: (1 - y) * np.exp(NOISE)),
        ("binary", lambda y: np.where(y, NOISE, np.nan)),
        ("binary", lambda y: y * (OTHER > 0)),
        ("binary", lambda y: np.array(["left", "looked", "web", "shop"])[2 * y + (OTHER > 0)]),
        ("binary", lambda y: np.array(list("abcdefghijkl"))[6 * y + np.arange(N) % 6]),
        ("rare", lambda y: y * np.exp(NOISE)),
        ("zero-inflated", lambda y: (y > 0) * np.exp(NOISE)),
        ("zero-inflated", lambda y: y > 0),
        ("normal", lambda y: y > 1),
        ("normal", np.round),
        ("log-normal", np.log),
    ],
)
def test_a_later_column_is_named(outcome, make):
    table = people(N, outcome=outcome)
    (doubt,) = doubts(table | {"later": make(table["y"])}, keep_missing=True)
    assert (doubt.code, "covariate 'later'" in doubt) == ("outcome_leak", True)


@pytest.mark.parametrize("seed", range(5))
def test_strong_honest_predictors_pass(seed):
    table = people(N, seed)
    y = table["y"]
    baseline = y + y.std() * 0.33 * NOISE
    assert not doubts(table | {"baseline": baseline})
    assert not doubts(table | {"baseline": baseline, "y": y > 0})
    assert not doubts(table | {"baseline": baseline > 0, "y": y > 0})
    assert not doubts(table | {"baseline": baseline.round(), "y": y.round()})
    assert not doubts(table | {"big": OTHER > 0, "y": y + 20 * (OTHER > 0)})
    assert not doubts(table | {"male": OTHER > 0, "y": (y > 1) & (OTHER < 0)})
    assert not doubts(table | {"eligible": OTHER > 0, "t": table["t"] * (OTHER > 0)})
    assert not doubts(table | {"baseline": baseline}, subgroup=baseline + table["z"] / 9 > 0)


def test_a_subgroup_by_a_strong_score_passes_on_few_rows():
    for seed in range(30):
        table = people(150, seed)
        baseline = table["y"] + 0.6 * np.random.default_rng([seed, 1]).normal(size=150)
        assert not doubts(table | {"baseline": baseline}, subgroup=baseline + table["z"] / 2 > 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: 2 - t,
        lambda t: np.where(t, "drug", "placebo"),
        lambda t: np.where(NOISE > 1.65, 1 - t, t),
        lambda t: np.array(list("abcdwxyz"))[4 * t + np.arange(N) % 4],
        lambda t: t + NOISE / 10,
        lambda t: t * np.exp(NOISE),
        lambda t: t * np.digitize(NOISE, [-9, 0, 1]),
        lambda t: np.argsort(np.argsort(t, kind="stable")),
    ],
)
def test_a_copy_of_the_treatment_is_named(make):
    table = people(N)
    (doubt,) = doubts(table | {"copy": make(table["t"])})
    assert (doubt.code, "covariate 'copy'" in doubt) == ("treatment_leak", True)


def test_a_copy_of_a_dose_or_of_many_arms_is_named():
    table = people(N)
    dose = table["x"] + NOISE
    for copy in dose.round(1), np.exp(dose), dose > 0:
        found = codes(table | {"t": dose, "copy": copy}, policy=kcmc.Gaussian(0, 1))
        assert found == ["treatment_leak"]
    arm = np.digitize(dose, [-1, 0, 1])
    copy = np.array([5, 1, 9, 2])[arm]
    assert codes(table | {"t": arm, "copy": copy}, policy=kcmc.Always(1)) == ["treatment_leak"]


@pytest.mark.parametrize(
    ("outcome", "choose"),
    [
        ("normal", lambda y, t: y > np.median(y)),
        ("normal", lambda y, t: y > np.quantile(y, 0.9)),
        ("normal", lambda y, t: y < np.quantile(y, 0.98)),
        ("normal", lambda y, t: abs(y) < 2),
        ("normal", lambda y, t: abs(y) > 1),
        ("normal", lambda y, t: y > t),
        ("normal", lambda y, t: (y > 0) & (NOISE > 0)),
        ("normal", lambda y, t: (y > 0) | (t == 0)),
        ("binary", lambda y, t: y == 1),
        ("binary", lambda y, t: (y == 1) | (NOISE > 0.8)),
        ("normal", lambda y, t: (y > 1) | (NOISE > 0.8)),
        ("ordinal", lambda y, t: y >= 4),
        ("zero-inflated", lambda y, t: y > 0),
    ],
)
def test_a_subgroup_made_from_the_outcome_is_named(outcome, choose):
    table = people(N, outcome=outcome)
    table["chosen"] = choose(table["y"], table["t"])
    (doubt,) = doubts(table, ["x", "z"], subgroup="chosen")
    assert doubt.startswith("The subgroup, 'chosen', seems to be made from the outcome 'y'.")


def test_a_subgroup_made_from_the_treatment_is_named():
    table = people(N)
    dose = table["x"] + NOISE
    arm = np.digitize(dose, [-1, 1])
    for t, policy, subgroup in [
        (table["t"], kcmc.Always(1), table["t"] == 1),
        (arm, kcmc.ATE(2, 0), arm != 1),
        (dose, kcmc.Gaussian(1, 0.5), dose > 0),
    ]:
        (doubt,) = doubts(table | {"t": t}, policy=policy, subgroup=subgroup)
        assert "made from the treatment 't'" in doubt


@pytest.mark.parametrize(
    "make",
    [
        lambda price, x: (1.05 * price).round(2),
        lambda price, x: price.round(),
        lambda price, x: np.minimum(1.05 * price, 11),
        lambda price, x: price + x,
        lambda price, x: price + OTHER / 20,
    ],
)
def test_a_policy_that_reads_the_dose_is_named(make):
    table = people(N)
    table["t"] = 10 + table["x"] + NOISE
    policy = kcmc.Gaussian(make(table["t"], table["x"]), 0.5)
    for each in policy, kcmc.Logged() - policy:
        (doubt,) = doubts(table, policy=each)
        assert (doubt.code, "follows the dose that was taken" in doubt) == ("policy_leak", True)


def test_a_good_prediction_of_the_dose_is_an_honest_policy():
    table = people(N)
    mean = table["x"] + table["z"]
    policy = kcmc.Gaussian((1.05 * mean).round(2), 0.1)
    assert not doubts(table | {"t": mean + NOISE / 10}, policy=policy)


@pytest.mark.parametrize(
    "make", [lambda t, x: t, lambda t, x: 0.9 - 0.8 * t, lambda t, x: np.maximum(t, x > 0)]
)
def test_a_policy_that_reads_the_arm_is_named(make):
    table = people(N)
    chance = make(table["t"], table["x"])
    assert codes(table, policy=kcmc.Discrete({1: chance, 0: 1 - chance})) == ["policy_leak"]


@pytest.mark.parametrize("make", [lambda y: 1.0 * (y > 0), lambda y: 1 / (1 + np.exp(y))])
def test_a_policy_that_reads_the_outcome_is_named(make):
    table = people(N)
    for source, found in (table["y"], 1), (table["x"] + table["z"] / 2, 0):
        policy = kcmc.Discrete({1: make(source), 0: 1 - make(source)})
        named = ["follows the outcome 'y'" in doubt for doubt in doubts(table, policy=policy)]
        assert named == [True] * found


def test_a_few_stray_rows_hide_no_leak():
    table = people(outcome="binary")
    spent = table["y"] * np.random.default_rng(1).lognormal(size=2000)
    spent[np.flatnonzero(table["y"] == 0)[:10]] = 5
    assert codes(table | {"spent": spent}) == ["outcome_leak"]


@pytest.mark.parametrize("blocks", [np.arange(2000) % 4, np.arange(2000) // 1960])
def test_the_row_number_of_a_file_that_was_sorted_in_blocks_is_named(blocks):
    table = people()
    table = take(table, np.lexsort((table["y"], blocks)))
    assert codes(table | {"row": np.arange(2000)}) == ["outcome_leak"]


def test_the_scores_of_which_the_outcome_is_the_change_are_named():
    table = people()
    (doubt,) = doubts(table | {"after": table["x"] + table["y"]})
    assert "'after' gives the outcome 'y' exactly, together with 'x'" in doubt


def test_a_subgroup_of_those_who_improved_is_named():
    table = people()
    assert codes(table, subgroup=table["y"] > table["x"]) == ["subgroup_leak"]
