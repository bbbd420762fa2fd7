"""The search for a tree, on scores that are given."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from kcmc_jax.decision_rules.trees.cap import CappedSearch
from kcmc_jax.decision_rules.trees.search import Fork, Search, leaf_sums, leaves_of
from kcmc_jax.decision_rules.trees.splits import splits_of, thresholds_of
from kcmc_jax.tables.encoder import Covariate
from tests.decision_rules.oracles import brute_force, masks_of, ordered, random_problem

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("depth", [1, 2])
@given(SEEDS, st.integers(2, 4), st.sampled_from([1, 15, 45]))
def test_the_tree_is_the_best_of_all_whose_leaves_are_large_enough(depth, seed, arms, min_leaf):
    covariates, scores = random_problem(seed, 120, 3, 5, arms)
    search = Search(covariates, scores, min_leaf)
    shape = search.best(depth)
    best = brute_force(masks_of(covariates), scores, depth, min_leaf)
    assert search.value(shape) == pytest.approx(best)
    assert min(map(np.sum, leaves_of(shape, covariates, np.ones(120, bool)))) >= min_leaf


@given(SEEDS)
def test_categories_and_gaps_split_in_every_way(seed):
    rng = np.random.default_rng(seed)
    number, category = np.where(rng.random((2, 150)) < 0.2, np.nan, rng.integers(3, size=(2, 150)))
    scores = rng.normal(size=(150, 3))
    masks = [np.isnan(number)]
    masks += [(number <= t) | (np.isnan(number) & gaps) for t in (0, 1) for gaps in (False, True)]
    for size in (1, 2):
        masks += [np.isin(np.nan_to_num(category, nan=3), x) for x in combinations(range(4), size)]

    columns = [(None, number), (("a", "b", "c"), category)]
    splits = [splits_of(Covariate("x", x, (), (), None, True), v, scores) for x, v in columns]
    search = Search([each.binned for each in splits], scores, 10)
    assert search.value(search.best(2)) == pytest.approx(brute_force(masks, scores, 2, 10))
    for each, (_, values) in zip(splits, columns, strict=True):
        for split in range(len(each.binned.sides)):
            condition = each.condition(split, np.ones(150, bool))
            np.testing.assert_array_equal(condition.holds(values), each.binned.goes_left(split))


def test_a_category_that_a_branch_never_saw_joins_its_larger_side():
    values = np.repeat([0.0, 1.0, 2.0], [10, 30, 5])
    splits = splits_of(Covariate("x", ("a", "b", "c"), (), ()), values, np.zeros((45, 2)))
    sides = splits.binned.sides.tolist()
    assert splits.condition(sides.index([False, True, False]), values < 2).categories == ("b", "c")
    assert splits.condition(sides.index([True, False, False]), values < 2).categories == ("a",)


@given(SEEDS)
def test_depth_three_is_no_worse_than_two(seed):
    covariates, scores = random_problem(seed, 150, 2, 4, 3)
    search = Search(covariates, scores, 5)
    low, high = (brute_force(masks_of(covariates), scores, depth, 5) for depth in (2, 3))
    assert low - 1e-9 <= search.value(search.best(3)) <= high + 1e-9


def test_depth_three_finds_a_parity_that_no_shallower_tree_can_see():
    codes = np.random.default_rng(0).integers(8, size=(5, 2000))
    scores = np.eye(2)[(codes[:3] < 4).sum(axis=0) % 2]
    search = Search([ordered(x, 8) for x in codes], scores, 20)
    assert search.value(search.best(2)) < 1200
    assert search.value(search.best(3)) == 2000


@pytest.mark.parametrize("depth", [2, 3])
def test_of_two_orders_of_the_same_splits_no_unit_of_the_scores_picks_the_other(depth):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 2, (depth, 400))
    scores = np.eye(2)[codes.sum(axis=0) % 2] + 0.1 * rng.normal(size=(400, 2))
    covariates = [ordered(x, 2) for x in codes]
    trees = {Search(covariates, unit * scores, 5).best(depth) for unit in np.geomspace(1, 1e3, 30)}
    assert [tree.covariate for tree in trees] == [0]


def test_a_split_that_gains_nothing_is_not_made():
    codes = np.random.default_rng(0).integers(8, size=(2, 500))
    covariates = [ordered(x, 8) for x in codes]
    assert Search(covariates, np.eye(2)[1 * (codes[1] < 3)], 5).best(3) == Fork(1, 2)
    assert Search(covariates, np.tile([0.1, 0.3], (500, 1)), 5).best(2) is None


@pytest.mark.parametrize("zeros", [0, 9000])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_a_number_has_many_thresholds_even_if_most_rows_share_a_value(zeros, unit):
    values = np.r_[np.zeros(zeros), unit * np.random.default_rng(0).lognormal(size=1000)]
    thresholds = thresholds_of(values)
    assert len(np.unique(np.searchsorted(thresholds, values))) == len(thresholds) + 1 >= 60


def test_thresholds_are_round():
    assert thresholds_of(np.array([1.0, 2.0, 2.0, 3.0, 40.0])).tolist() == [1, 2, 20]
    pairs = (59.7, 60.2), (-0.04, 0.01), (0.1234, 0.1291), (1.0, np.nextafter(1, 2))
    assert [thresholds_of(np.array(pair))[0] for pair in pairs] == [60, 0, 0.126, 1]


@pytest.mark.parametrize("count", [30, 1000])
def test_a_value_in_float32_falls_where_its_decimal_does(count):
    decimals = np.arange(count) / 10
    held = decimals.astype(np.float32).astype(float)
    thresholds = thresholds_of(held)
    assert np.array_equal(np.searchsorted(thresholds, held), np.searchsorted(thresholds, decimals))
    assert np.array_equal(thresholds, thresholds.round(2))


def best_within_cap(gains, costs, cap, can_defer):
    """One program for each set of leaves that defer."""
    leaves, actions = gains.shape
    found = [-np.inf]
    for deferring in product([0, 1], repeat=leaves) if can_defer else [None]:
        limits = np.tile([0.0, 1.0], (leaves, actions, 1))
        if can_defer:
            limits[:, -1] = np.array(deferring)[:, None]
        totals = np.kron(np.eye(leaves), np.ones(actions)), np.ones(leaves)
        best = linprog(-gains.ravel(), [costs.ravel()], [cap], *totals, limits.reshape(-1, 2))
        found += [-best.fun] if best.success else []
    return max(found)


@pytest.mark.parametrize("can_defer", [False, True])
@given(SEEDS, st.floats(0.05, 0.6))
def test_under_a_cap_a_split_of_one_covariate_is_the_best_of_all(can_defer, seed, cap):
    rng = np.random.default_rng(seed)
    codes = rng.integers(6, size=300)
    costs = np.column_stack([np.zeros(300), np.ones(300), rng.random(300) < 0.5]) / 300
    scores = costs * (1 + codes[:, None]) + rng.normal(size=(300, 3)) / 300
    covariates = [ordered(codes, 6)]
    tree = CappedSearch(Search(covariates, scores, 1), costs, cap, 1, can_defer).best()

    def best_of(shape):
        sums = (leaf_sums(shape, covariates, x) for x in (scores, costs))
        return best_within_cap(*sums, cap, can_defer)

    assert tree.gain == pytest.approx(max(best_of(Fork(0, split)) for split in range(5)))
    assert tree.cost <= cap + 1e-9
    assert np.sum(tree.chances.max(axis=1) < 1) <= 1
    assert not can_defer or set(tree.chances[:, -1]) <= {0, 1}
