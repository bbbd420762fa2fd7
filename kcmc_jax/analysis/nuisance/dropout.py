"""The chance that an outcome is observed, given the covariates and the arm.

An outcome under an arm is seen only on rows that took the arm and stayed. So the probability of
both takes the propensity's place, in the weights and in the sensitivity model.
"""

import numpy as np
from scipy.special import expit

from kcmc_jax.analysis.nuisance.learner.stack import Learner
from kcmc_jax.analysis.nuisance.propensity import Propensities
from kcmc_jax.analysis.nuisance.regressions import Regressions


def fit_response(regressions: Regressions) -> tuple[list[np.ndarray], tuple[Learner, ...]]:
    """Each repeat's (n, K) chance of being observed, and the learners that were tried."""
    data = regressions.data
    if regressions.x.shape[1] == 0:
        seen, rows = (np.bincount(data.arm, data.weight * x) for x in (data.observed, 1))
        return [np.tile(seen / rows, (len(data), 1))] * len(regressions.splits), ()
    task = regressions.task(data.observed, binary=True, by_arm=True)
    fit = regressions.fit(task)
    return [regressions.by_arm(task, expit(x)) for x in fit.predictors], fit.learners


def and_observed(
    regressions: Regressions, arms: Propensities, response: np.ndarray
) -> Propensities:
    """The probability of each arm with an observed outcome, and of what happened on each row."""
    data = regressions.data
    stays = response[np.arange(len(data)), data.arm]
    # The rows that left carry no weight, so their probability need only be positive.
    taken = arms.taken * np.where(data.observed, stays, np.maximum(1 - stays, 1e-12))
    return Propensities(taken=taken, by_arm=None if arms.by_arm is None else arms.by_arm * response)
