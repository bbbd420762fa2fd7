"""A check of propensities that the default learner did not fit: can it improve on them?"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from kcmc_jax.analysis.data import DiscreteData
from kcmc_jax.analysis.nuisance.propensity import Propensities
from kcmc_jax.analysis.nuisance.regressions import Regressions

# The least excess log loss a row that counts as a misfit: that of giving 0.5 for a true 0.57.
LEAST_MISFIT = 0.01
_MOST_ARMS, _FEWEST_ROWS, _MOST_ROWS = 4, 25, 10_000
_CERTAIN = 1e-6


@dataclass(frozen=True)
class Misfit:
    """The log loss of one arm against the rest, as it is and after a cross-fitted correction."""

    arm: int
    loss: float
    corrected_loss: float


def find_misfit(
    regressions: Regressions, propensities: Propensities, arms: np.ndarray
) -> Misfit | None:
    """The first of the largest marked `arms` whose probabilities clearly fit badly, if any does."""
    data, chances = regressions.data, propensities.by_arm
    if not isinstance(data, DiscreteData) or data.covariates.shape[1] == 0:
        return None
    if chances is None and data.arm_count == 2:
        taken = propensities.taken[:, None]
        chances = np.where(data.action[:, None] == [0, 1], taken, 1 - taken)
    if chances is None:
        return None
    rows = np.sort(
        np.random.default_rng([regressions.splits[0].seed, 4]).permutation(len(data))[:_MOST_ROWS]
    )
    data, folds = data.take(rows), regressions.splits[0].take(rows)
    counts = np.bincount(data.action, minlength=len(arms))
    largest = np.argsort(-counts * arms, kind="stable")[
        : min(arms.sum(), _MOST_ARMS, len(arms) - 1)
    ]
    for arm in largest[np.minimum(counts, len(data) - counts)[largest] >= _FEWEST_ROWS]:
        # As an input too, so that probabilities which are too extreme or too flat are caught.
        offset = logit(np.clip(chances[rows, arm], _CERTAIN, 1 - _CERTAIN))
        check = Regressions(data, np.column_stack([data.covariates, offset.round(9)]), [folds])
        task = check.task(data.action == arm, binary=True, offset=offset)
        corrected = check.fit(task, boost=False).predictors[0][:, 0]
        gain = task.losses(offset) - task.losses(corrected)
        if data.mean(gain) > max(3 * check.clustered.standard_error(gain), LEAST_MISFIT):
            return Misfit(int(arm), task.loss(offset), task.loss(corrected))
    return None
