"""Rows that are not independent people."""

import numpy as np
import pandas as pd
import pytest

from tests.analysis.screening.tables import COVARIATES, OUTCOMES, codes, doubts, people, take

SIZES = (100, 5), (400, 5), (400, 2), (100, 20)


def stacked(table, copies):
    """The copies in random order, and each row's person."""
    person = np.random.default_rng(1).permutation(np.tile(np.arange(len(table["y"])), copies))
    return take(table, person), person


# Thousands of people with coarse covariates and a 0/1 outcome tie by chance, which hides copies.
@pytest.mark.parametrize(
    ("n", "copies", "outcome"),
    [
        *((*size, kind) for size in SIZES for kind in ("normal", "binary")),
        (10_000, 3, "normal"),
    ],
)
@pytest.mark.parametrize("covariates", ["continuous", "mixed"])
@pytest.mark.parametrize("imputed", ["none", "some", "every row", "outcome"])
def test_copies_need_a_cluster(n, copies, outcome, covariates, imputed):
    table, person = stacked(people(n, 0, covariates, outcome), copies)
    rng = np.random.default_rng(2)
    gap = rng.integers(2 if imputed == "every row" else 5, size=n)[person]
    if imputed == "outcome":
        table["y"] = rng.permutation(people(n * copies, 1, outcome=outcome)["y"])
    elif imputed != "none":
        for position, name in enumerate("xz"):
            draws = rng.normal(table[name].mean(), table[name].std(), len(gap))
            table[name] = np.where(gap == position, draws, table[name])
    (doubt,) = doubts(table)
    assert (doubt.code, "cluster=" in doubt) == ("repeated_rows", True)
    assert not doubts(table, cluster=person)


def test_clusters_that_part_the_copies_do_not_cover_them():
    table = take(people(400), np.tile(np.arange(400), 5))
    (doubt,) = doubts(table, cluster=np.repeat(np.arange(5), 400))
    assert "different clusters" in doubt


def test_copies_show_among_few_covariates_by_their_outcomes():
    assert codes(stacked(people(400, covariates="few"), 5)[0]) == ["repeated_rows"]


def test_copies_within_one_arm_are_found():
    table = people(1000)
    again = np.tile(np.flatnonzero(table["t"]), 2)
    assert codes(take(table, np.r_[np.arange(1000), again])) == ["repeated_rows"]


def test_a_heap_of_zeros_in_one_arm_is_no_set_of_copies():
    table = people(4000)
    bill = np.random.default_rng(3).lognormal(7, 1, 4000).round()
    is_idle = (table["t"] == 0) & (table["z"] > 0)
    assert not doubts(table | {"bill": np.where(is_idle | (bill < 100), 0, bill)})


@pytest.mark.parametrize("outcome", ["normal", "binary", "counts"])
@pytest.mark.parametrize("layout", [np.repeat, np.tile], ids=["by person", "by visit"])
def test_visits_at_which_everything_is_measured_again_need_a_cluster(outcome, layout):
    person = layout(np.arange(400), 5)
    table = take(people(400), person)
    rng = np.random.default_rng(3)
    for name in "xzy":
        table[name] = table[name] + 0.3 * rng.normal(size=2000)
    table["y"] = OUTCOMES[outcome](rng, table["y"])
    (doubt,) = doubts(table)
    assert (doubt.code, "cluster=" in doubt) == ("repeated_rows", True)
    assert not doubts(table, cluster=person)


def test_a_trial_by_village_needs_a_cluster():
    table = people()
    village = np.arange(2000) // 20
    draws = np.random.default_rng(3).normal(size=(2, 100))[:, village]
    table |= {"t": draws[0] > 0, "y": table["y"] + draws[1]}
    assert codes(table) == ["repeated_rows"]
    assert not codes(table, cluster=village)


def test_stacked_imputations_of_a_coarse_table_show_by_their_period():
    table = take(people(400, covariates="few", outcome="binary"), np.tile(np.arange(400), 5))
    table["z"][::5] = np.random.default_rng(3).integers(4, size=400)
    (doubt,) = doubts(table)
    assert doubt.startswith("Rows that are 400 apart")


@pytest.mark.parametrize("keys", ["y", "t y", "x t y", "x z t y", "site t y", "t site y"])
def test_sorting_makes_no_rows_dependent(keys):
    site = np.random.default_rng(3).integers(100, size=2000)
    for covariates in COVARIATES:
        for outcome in "normal", "binary", "ordinal":
            frame = pd.DataFrame(people(2000, 0, covariates, outcome)).assign(site=site)
            assert not doubts(frame.sort_values(keys.split()).drop(columns="site"))


def test_blank_rows_that_were_filled_with_zeros_are_named_and_no_covariate_is_blamed():
    table = people()
    table = {
        name: (np.arange(2000) >= 300) * x for name, x in (table | {"y": table["y"] + 10}).items()
    }
    (doubt,) = doubts(table)
    assert doubt.startswith("One row makes up 15% of the table")


def cells(covariates, outcome, n=20_000):
    frame = pd.DataFrame(people(n, 0, covariates, outcome))
    return frame.groupby(["x", "z", "t"]).y.agg(y="mean", count="size").reset_index()


@pytest.mark.parametrize("outcome", ["binary", "rare", "normal", "ordinal"])
@pytest.mark.parametrize("covariates", ["few", "discrete", "mixed"])
def test_cell_means_are_found(covariates, outcome):
    table = cells(covariates, outcome)
    shares = table["count"] / table["count"].sum()
    for each, weight in (table, "count"), (table.round(3), shares):
        assert "cell_means" in codes(each, ["x", "z"], sample_weight=weight)


@pytest.mark.parametrize("unit", [1, 100, 0.37])
def test_cells_that_are_finer_than_the_covariates_are_found(unit):
    table = cells("discrete", "binary")
    assert "cell_means" in codes(table.assign(y=unit * table.y), ["z"], sample_weight="count")


def test_a_table_of_frequencies_keeps_each_outcome():
    frame = pd.DataFrame(people(5000, 0, "few", "ordinal"))
    assert not doubts(frame.value_counts().reset_index(), ["x", "z"], sample_weight="count")


def test_exact_copies_show_however_coarse_the_table():
    table = people(covariates="few", outcome="binary")
    assert codes(take(table, np.tile(np.arange(2000), 3))) == ["repeated_rows"]


@pytest.mark.parametrize("unit", [1, 100])
def test_rates_that_were_rounded_are_found(unit):
    rng = np.random.default_rng(0)
    table = people(100)
    counts = rng.integers(50, 400, 100)
    table["y"] = unit * (rng.binomial(counts, 0.3) / counts).round(3)
    assert codes(table, sample_weight=counts) == ["cell_means"]
    assert not codes(table | {"y": unit * rng.random(100).round(3)}, sample_weight=counts)
