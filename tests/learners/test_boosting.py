"""The default learner's own boosting, against scikit-learn's."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from kcmc_jax.learners.default import boosting
from kcmc_jax.learners.default.boosting import Boosters
from kcmc_jax.learners.default.trees import PART_ROWS

FOLDS, TREES = 3, 15


def binned(n, logistic):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 128, (n, 5)).astype(np.uint8)
    x[:, 3:] //= 64
    mean = np.sin(x[:, 0] / 20) + (x[:, 1] > 50) * (x[:, 2] / 64) + x[:, 4] - 1
    y = mean + rng.normal(size=n)
    training = np.arange(n) % FOLDS != np.arange(FOLDS)[:, None]
    return x, (y > 0) * 1.0 if logistic else y, training, mean


def grown(x, y, weight, logistic, parts=1):
    boosters = Boosters(np.array([x.T] * FOLDS), y, weight, logistic, parts)
    boosters.grow(TREES)
    return boosters


@pytest.mark.parametrize("logistic", [False, True])
def test_each_fold_has_the_trees_of_scikit_learn(logistic):
    x, y, training, _ = binned(1200, logistic)
    weight = training * np.random.default_rng(1).uniform(0.5, 2, len(y))
    boosters = grown(x, y, weight, logistic)
    peer = (HistGradientBoostingClassifier if logistic else HistGradientBoostingRegressor)(
        learning_rate=boosting.RATE,
        max_leaf_nodes=boosting.LEAVES,
        l2_regularization=boosting.RIDGE,
        min_samples_leaf=boosting.FEWEST_LEAF_ROWS,
        max_iter=TREES,
    )
    for fold, (rows, ensemble) in enumerate(zip(training, boosters.ensembles(TREES), strict=True)):
        peer.fit(x[rows], y[rows], weight[fold, rows])
        theirs = peer.decision_function(x[rows]) if logistic else peer.predict(x[rows])
        assert boosters.predictor[fold, rows] == pytest.approx(theirs, abs=1e-6)
        assert ensemble.predict(x.T) == pytest.approx(boosters.predictor[fold], abs=1e-12)


@pytest.mark.parametrize("parts", [1, 3])
def test_a_fold_learns_nothing_from_its_own_rows(parts):
    x, y, training, _ = binned(900, False)
    own, other = (
        grown(x, values, 1.0 * training, False, parts).predictor
        for values in (y, np.where(training[0], y, 100.0))
    )
    assert (own[0] == other[0]).all()
    assert np.abs(own[1] - other[1]).mean() > 1


def test_splits_from_a_part_of_the_rows_fit_about_as_well():
    x, y, training, mean = binned(2 * PART_ROWS, False)
    whole, in_parts = (
        np.mean((grown(x, y, 1.0 * training, False, parts).predictor - mean)[~training] ** 2)
        for parts in (1, 2)
    )
    assert in_parts < 1.1 * whole < 0.1 * np.var(mean)


def test_with_nothing_to_split_on_the_trees_give_the_mean():
    x, y, training, _ = binned(90, False)
    predictor = grown(0 * x, y, 1.0 * training, False).predictor
    means = [[y[rows].mean()] for rows in training]
    assert predictor == pytest.approx(np.broadcast_to(means, predictor.shape))
