"""The treatment fit without some covariates, by which each of them is benchmarked."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgWarning

from kcmc_jax.analysis.nuisance.dropout import response_target
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.nuisance.treatment import fit_treatment
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.learners import (
    DefaultLearner,
    Refit,
    Splits,
    Target,
    UserLearner,
    depends_on_layout,
    is_frozen,
)
from kcmc_jax.learners.normal_scores import NormalScores, untied_dose
from kcmc_jax.support.normal import normal_density


def treatment_refit(sample: Sample, nuisances: Nuisances) -> Refit:
    """Refits of the chance of each arm with an observed outcome, or of the density of the dose."""
    data = sample.data
    splits = nuisances.splits.once()
    learner = DefaultLearner.on(data, data.covariates, splits)
    refit: Refit
    if not nuisances.treatment.is_default:
        refit = partial(_plain_refit, data, splits, nuisances.weighting.arms)
    elif isinstance(data, DiscreteData):
        refit = learner.refit_proba()
    else:
        refit = _density_refit(learner)
    if not (sample.outcome.has_dropout and learner.has_columns):
        return refit
    response = learner.refit(response_target(data, sample.outcome.observed))
    return lambda kept: refit(kept) * response(kept)


def _plain_refit(data: Data, splits: Splits, arms: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The propensities or the density under the user's model, or a line, on the `kept` columns."""
    model = None if is_frozen(data.propensity_model) else data.propensity_model
    data = replace(data, logging_prob=None)

    def fitted(part: Data) -> np.ndarray:
        default = DefaultLearner.on(part, part.covariates, splits)
        users = None if model is None else UserLearner("propensity", model, part, splits)
        (fit,) = fit_treatment(default, users, arms, flexible=False).repeats
        return fit.taken[:, None] if fit.by_arm is None else fit.by_arm

    if model is not None and kept.any():
        # A model may know a column by its position, so the hidden ones stay, held constant.
        try:
            return fitted(data.hiding(~kept))
        except (ValueError, LinAlgWarning):  # discriminant analysis, for one, refuses a constant
            if depends_on_layout(model, data):
                raise
    return fitted(replace(data, covariates=data.covariates[:, kept]))


def _density_refit(learner: DefaultLearner) -> Refit:
    """Refits of a density in which the dose's normal scores are normal, with constant variance."""
    data = learner.data
    dose = untied_dose(data)
    weight = data.weight * data.off_spike
    scores = NormalScores.fit(dose, weight)(dose)
    if not learner.has_columns:
        return lambda kept: normal_density(scores)[:, None]
    mean = learner.refit(Target(values=scores, known=data.off_spike))

    def refit(kept: np.ndarray) -> np.ndarray:
        residual = scores - mean(kept)[:, 0]
        residual -= np.average(residual, weights=weight)
        std = np.sqrt(np.average(residual**2, weights=weight))
        return np.where(data.off_spike, normal_density(residual, 0, std), 1)[:, None]

    return refit
