"""A check of propensities that the default learner did not fit: can it improve on them?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from kcmc_jax.analysis.nuisance.density import fit_density
from kcmc_jax.analysis.nuisance.treatment import Propensities
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.intake.spikes import find_spikes
from kcmc_jax.learners import DefaultLearner, Splits, Target
from kcmc_jax.support.streams import Stream

# The least excess log loss a row that counts as a misfit: that of giving 0.5 for a true 0.57.
LEAST_MISFIT = 0.01
_MOST_ARMS = 4
_FEWEST_ROWS = 25
_MOST_ROWS = 10_000
_CERTAIN = 1e-6
# One wild row's gain is cut here, or it would hide the others' behind its standard error.
_FEWEST_DOSE_ROWS = 100
_MOST_GAIN = 5.0


@dataclass(frozen=True)
class Misfit:
    """A log loss as it is, and after a cross-fitted correction: of one arm, or of the dose."""

    arm: int | None
    loss: float
    corrected_loss: float


def find_misfit(
    data: Data, splits: Splits, propensities: Propensities, arms: np.ndarray
) -> Misfit | None:
    """The first of the largest marked `arms` whose probabilities clearly fit badly, if any does."""
    order = Stream.MISFIT_ROWS.generator(splits.first.seed).permutation(len(data))
    rows = np.sort(order[:_MOST_ROWS])
    data = data.take(rows)
    splits = splits.once().take(rows)
    taken = propensities.taken[rows]
    if not isinstance(data, DiscreteData):
        return _density_misfit(data, splits, taken)
    if data.covariates.shape[1] == 0:
        return None
    if propensities.by_arm is not None:
        return _arm_misfit(data, splits, propensities.by_arm[rows], arms)
    if data.arm_count != 2:
        return None
    chances = np.where(data.action[:, None] == [0, 1], taken[:, None], 1 - taken[:, None])
    return _arm_misfit(data, splits, chances, arms)


def _arm_misfit(data: Data, splits: Splits, chances: np.ndarray, arms: np.ndarray) -> Misfit | None:
    counts = np.bincount(data.action, minlength=len(arms))
    checked = min(arms.sum(), _MOST_ARMS, len(arms) - 1)
    largest = np.argsort(-counts * arms, kind="stable")[:checked]
    for arm in largest[np.minimum(counts, len(data) - counts)[largest] >= _FEWEST_ROWS]:
        log_odds = logit(np.clip(chances[:, arm], _CERTAIN, 1 - _CERTAIN))
        target = Target(values=data.action == arm, known=np.ones(len(data), bool), binary=True)
        for loss, corrected in _corrections(data, splits, target, log_odds):
            if _is_clear(splits, loss - corrected):
                return Misfit(int(arm), data.mean(loss), data.mean(corrected))
    return None


def _corrections(
    data: Data, splits: Splits, target: Target, log_odds: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's loss before and after a remedy for a missed pattern, a wrong scale, and noise.

    No fit takes the log odds as an input beside the covariates. They differ from a function of
    those by how a fit out of fold varies by fold, and that betrays each fold's own actions.
    """
    on_covariates = _quick_learner(data, data.covariates, splits)
    loss, corrected = on_covariates.correct(target, log_odds)
    yield loss, corrected
    yield _quick_learner(data, log_odds.round(9)[:, None], splits).correct(target, log_odds)
    _, afresh = on_covariates.correct(target, np.zeros(len(data)))
    yield loss, afresh


def _density_misfit(data: Data, splits: Splits, taken: np.ndarray) -> Misfit | None:
    """The default density is the correction. At a spike a given number has no clear meaning."""
    if len(data) < _FEWEST_DOSE_ROWS or find_spikes(data.action):
        return None
    fit = fit_density(_quick_learner(data, data.covariates, splits))
    # The knots of its shape are fitted to these very rows, which Akaike's penalty allows for.
    knots = sum(len(x.transform.knots) + len(x.shape.knots) for x in fit.densities[0].models)
    loss, corrected = -np.log(np.maximum([taken, fit.taken[0]], np.finfo(float).tiny))
    if _is_clear(splits, np.minimum(loss - corrected, _MOST_GAIN) - knots / 2 / len(data)):
        return Misfit(None, data.mean(loss), data.mean(corrected))
    return None


def _quick_learner(data: Data, x: np.ndarray, splits: Splits) -> DefaultLearner:
    return replace(DefaultLearner.on(data, x, splits), boost=False)


def _is_clear(splits: Splits, gain: np.ndarray) -> bool:
    return splits.design.mean(gain) > max(3 * splits.design.standard_error(gain), LEAST_MISFIT)
