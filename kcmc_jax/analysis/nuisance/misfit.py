"""A check of propensities that the default learner did not fit: can it improve on them?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.data.spikes import find_spikes
from kcmc_jax.analysis.nuisance.density import fit_density
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.propensity import Propensities
from kcmc_jax.analysis.nuisance.regressions import Regressions

# The least excess log loss a row that counts as a misfit: that of giving 0.5 for a true 0.57.
LEAST_MISFIT = 0.01
_MOST_ARMS, _FEWEST_ROWS, _MOST_ROWS = 4, 25, 10_000
_CERTAIN = 1e-6
# One wild row's gain is cut here, or it would hide the others' behind its standard error.
_FEWEST_DOSE_ROWS, _MOST_GAIN = 100, 5.0


@dataclass(frozen=True)
class Misfit:
    """A log loss as it is, and after a cross-fitted correction: of one arm, or of the dose."""

    arm: int | None
    loss: float
    corrected_loss: float


def find_misfit(
    regressions: Regressions, propensities: Propensities, arms: np.ndarray
) -> Misfit | None:
    """The first of the largest marked `arms` whose probabilities clearly fit badly, if any does."""
    data, folds = regressions.data, regressions.splits[0]
    rows = np.sort(np.random.default_rng([folds.seed, 4]).permutation(len(data))[:_MOST_ROWS])
    data, folds = data.take(rows), folds.take(rows)
    taken, chances = propensities.taken[rows], propensities.by_arm
    if not isinstance(data, DiscreteData):
        return _density_misfit(data, folds, taken)
    if data.covariates.shape[1] == 0 or (chances is None and data.arm_count != 2):
        return None
    if chances is not None:
        return _arm_misfit(data, folds, chances[rows], arms)
    chances = np.where(data.action[:, None] == [0, 1], taken[:, None], 1 - taken[:, None])
    return _arm_misfit(data, folds, chances, arms)


def _arm_misfit(data: Data, folds: Folds, chances: np.ndarray, arms: np.ndarray) -> Misfit | None:
    counts = np.bincount(data.action, minlength=len(arms))
    largest = np.argsort(-counts * arms, kind="stable")[
        : min(arms.sum(), _MOST_ARMS, len(arms) - 1)
    ]
    for arm in largest[np.minimum(counts, len(data) - counts)[largest] >= _FEWEST_ROWS]:
        # As an input too, so that probabilities which are too extreme or too flat are caught.
        offset = logit(np.clip(chances[:, arm], _CERTAIN, 1 - _CERTAIN))
        check = Regressions(data, np.column_stack([data.covariates, offset.round(9)]), [folds])
        task = check.task(data.action == arm, binary=True, offset=offset)
        corrected = check.fit(task, boost=False).predictors[0][:, 0]
        if _is_clear(check, task.losses(offset) - task.losses(corrected)):
            return Misfit(int(arm), task.loss(offset), task.loss(corrected))
    return None


def _density_misfit(data: Data, folds: Folds, taken: np.ndarray) -> Misfit | None:
    """The default density is the correction. At a spike a given number has no clear meaning."""
    if len(data) < _FEWEST_DOSE_ROWS or find_spikes(data.action):
        return None
    data = replace(data, propensity_model=None)
    check = Regressions(data, data.covariates, [folds])
    fit = fit_density(check, boost=False)
    # The knots of its shape are fitted to these very rows, which Akaike's penalty allows for.
    knots = sum(len(x.transform.knots) + len(x.shape.knots) for x in fit.densities[0].models)
    loss, corrected = -np.log(np.maximum([taken, fit.taken[0]], np.finfo(float).tiny))
    if _is_clear(check, np.minimum(loss - corrected, _MOST_GAIN) - knots / 2 / len(data)):
        return Misfit(None, data.mean(loss), data.mean(corrected))
    return None


def _is_clear(check: Regressions, gain: np.ndarray) -> bool:
    return check.data.mean(gain) > max(3 * check.clustered.standard_error(gain), LEAST_MISFIT)
