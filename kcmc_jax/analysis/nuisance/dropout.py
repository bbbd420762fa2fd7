"""The chance that an outcome is observed, given the covariates and the arm.

An outcome under an arm is seen only on rows that took the arm and stayed. So the probability of
both takes the propensity's place, in the weights and in the sensitivity model.
"""

import numpy as np

from kcmc_jax.analysis.nuisance.cell_shares import with_response_shares
from kcmc_jax.analysis.nuisance.treatment import Propensities
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data
from kcmc_jax.learners import CrossFit, DefaultLearner, Target

# The rows that left carry no weight, so their probability need only be positive.
_LEAST_CHANCE = 1e-12


def response_target(data: Data, observed: np.ndarray) -> Target:
    everyone = np.ones(len(data), bool)
    return Target(values=observed, known=everyone, binary=True, arms=np.ones(data.arm_count, bool))


def fit_response(learner: DefaultLearner, observed: np.ndarray) -> CrossFit:
    """Each repeat's (n, K) chance of being observed."""
    data = learner.data
    if learner.has_columns:
        fit = learner.predict(response_target(data, observed))
        return with_response_shares(data, fit, observed)
    shares = np.bincount(data.arm, data.weight * observed) / np.bincount(data.arm, data.weight)
    return CrossFit(means=[np.tile(shares, (len(data), 1))] * len(learner.splits.repeats))


def and_observed(sample: Sample, arms: Propensities, response: np.ndarray) -> Propensities:
    """The probability of each arm with an observed outcome, and of what happened on each row."""
    stays = sample.data.at_action(response)
    leaves = np.maximum(1 - stays, _LEAST_CHANCE)
    taken = arms.taken * np.where(sample.outcome.observed, stays, leaves)
    return Propensities(taken=taken, by_arm=None if arms.by_arm is None else arms.by_arm * response)
