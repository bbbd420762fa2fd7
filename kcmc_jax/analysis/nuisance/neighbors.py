"""What the outcome model misses locally: the mean residual of each row's nearest neighbours.

Where the propensity misses the same edge or corner, the product of the two errors biases the
estimate. Weighting these residuals measures part of that bias, in the manner of the test of Liu,
Mukherjee and Robins (2020). It is too noisy to subtract, so it only warns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kcmc_jax.analysis.nuisance.treatment import TreatmentFit
from kcmc_jax.analysis.outcomes import OutcomeFit
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import DiscreteData
from kcmc_jax.learners import DefaultLearner, Folds
from kcmc_jax.support.threads import parallel_map
from kcmc_jax.tables.labels import Label

_NEIGHBORS = 8
_SLACK = 0.5  # a neighbour may be further by this share, which halves the time and rarely happens
_MOST_INPUTS = 6
_LEAST_IMPORTANCE = 0.01
_FEWEST_ARM_ROWS = 100
_MOST_ROWS = 100_000
_FEWEST_CODES = 10
_LEAST_SIGNIFICANCE = 4.0


@dataclass(frozen=True)
class LocalErrors:
    """The (n, K) errors of the first repeat's outcome model."""

    values: np.ndarray
    codes: Label | None = None  # the covariate whose equal values share them, if one does


def local_errors(
    sample: Sample,
    learner: DefaultLearner,
    treatment: TreatmentFit,
    outcome: OutcomeFit,
    arms: np.ndarray,
) -> LocalErrors | None:
    """Neighbours are near in the important inputs, unless residuals go by some number's value."""
    data = sample.data
    importance = outcome.regression.importance
    if importance is None or sample.has_known_weights:
        return None
    if not isinstance(data, DiscreteData) or len(data) > _MOST_ROWS:
        return None
    folds = learner.splits.first
    y = sample.outcome.standardize(sample.outcome.pseudo_values())
    residual = y - data.at_action(outcome.predictions[0].mean)
    if (tied := _among_ties(sample, folds, residual, arms)) is not None:
        return tied
    if treatment.importance is not None:
        # Only what both fits depend on can confound, so those inputs come first.
        importance = importance * (treatment.importance + _LEAST_IMPORTANCE)
    columns = np.argsort(-importance, kind="stable")[:_MOST_INPUTS]
    columns = columns[importance[columns] > _LEAST_IMPORTANCE * importance.max()]
    x = learner.inputs[:, columns]
    errors = np.zeros((len(data), data.arm_count))

    def fill(arm: int) -> None:
        for train, test in folds.splits(sample.seen_in(arm)):
            if len(train) >= _FEWEST_ARM_ROWS:
                tree = KDTree(x[train], leafsize=32)
                nearest = train[tree.query(x[test], _NEIGHBORS, eps=_SLACK)[1]]
                errors[test, arm] = np.average(residual[nearest], 1, data.weight[nearest])

    if len(columns):
        parallel_map(fill, np.flatnonzero(arms).tolist())
    return LocalErrors(errors)


def _among_ties(
    sample: Sample, folds: Folds, residual: np.ndarray, arms: np.ndarray
) -> LocalErrors | None:
    """A number may be a site's code, or a date whose weekday matters. No curve fits those."""
    data = sample.data
    best = _LEAST_SIGNIFICANCE
    found = None
    for owner, column in zip(data.encoder.owners, data.covariates.T, strict=True):
        values, codes = np.unique(column, return_inverse=True)
        if not _FEWEST_CODES <= len(values) <= 0.7 * len(data):
            continue
        shared = _tied_means(sample, folds, residual, codes)
        products = sample.outcome.observed * residual * shared
        # Each pair of rows occurs twice, which doubles the variance.
        error = np.sqrt(2) * data.design.standard_error(products) + 1e-12
        if (score := data.mean(products) / error) > best:
            best = score
            found = LocalErrors(np.outer(shared, arms), data.encoder.names[owner])
    return found


def _tied_means(
    sample: Sample, folds: Folds, residual: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The mean residual of the rows in other folds that have each row's code; 0 if none has."""
    weight = sample.design.weight
    means = np.zeros(len(sample))
    for train, test in folds.splits(sample.outcome.observed):
        total = np.bincount(codes[train], (weight * residual)[train], codes.max() + 1)
        mass = np.bincount(codes[train], weight[train], codes.max() + 1)
        means[test] = (total / np.maximum(mass, 1e-300))[codes[test]]
    return means
