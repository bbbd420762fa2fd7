"""The best tree, by trying every one."""

import numpy as np

from kcmc_jax.decision_rules.trees.search import Binned


def ordered(codes, bins):
    return Binned(codes, np.tri(bins, dtype=bool)[:-1])


def brute_force(masks, scores, depth, min_leaf, rows=None):
    """The greatest sum of scores that a tree of these splits collects."""
    rows = np.ones(len(scores), bool) if rows is None else rows
    best = scores[rows].sum(axis=0).max()
    for mask in masks if depth else ():
        sides = rows & mask, rows & ~mask
        if min(map(np.count_nonzero, sides)) >= min_leaf:
            best = max(best, sum(brute_force(masks, scores, depth - 1, min_leaf, x) for x in sides))
    return best


def masks_of(covariates):
    return [each.goes_left(split) for each in covariates for split in range(len(each.sides))]


def random_problem(seed, rows, covariates, bins, arms):
    """Binned covariates, and noisy scores whose best arm depends on the first two."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(bins, size=(covariates, rows))
    signal = np.sin(codes[:2].T @ rng.normal(size=(2, arms)) * 4 / bins)
    return [ordered(x, bins) for x in codes], signal + 3 * rng.normal(size=(rows, arms))
