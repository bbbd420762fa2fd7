"""The default fits of the propensity and of dropout without some covariates, for benchmarks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.groups import numbered_groups
from kcmc_jax.analysis.nuisance.learner.ridge import fit_coefficients
from kcmc_jax.analysis.nuisance.learner.selection import select_terms
from kcmc_jax.analysis.nuisance.learner.stack import subsamples
from kcmc_jax.analysis.nuisance.learner.task import Task
from kcmc_jax.analysis.nuisance.normal_scores import NormalScores, untied_dose
from kcmc_jax.analysis.nuisance.propensity import from_log_odds, is_flexible, modelled_arms
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.support.normal import normal_density

# From a mask of the encoded columns, to an (n, K) fit on those alone.
Refit = Callable[[np.ndarray], np.ndarray]


def flexible_refit(data: Data, folds: Folds) -> Refit:
    """Refits of the default propensity."""
    regressions = Regressions(data, data.covariates, [folds])
    if not isinstance(data, DiscreteData):
        return _density_refit(regressions)
    refits = [
        _refit(
            regressions, regressions.task(data.action == arm, binary=True), is_flexible(data, arm)
        )
        for arm in modelled_arms(data)
    ]
    return lambda kept: from_log_odds(data, [refit(kept) for refit in refits])


def response_refit(data: Data, folds: Folds) -> Refit:
    """Refits of the chance that the outcome is observed under each arm."""
    regressions = Regressions(data, data.covariates, [folds])
    task = regressions.task(data.observed, binary=True, by_arm=True)
    refit = _refit(regressions, task, flexible=True)
    return lambda kept: regressions.by_arm(task, expit(refit(kept)))


def _density_refit(regressions: Regressions) -> Refit:
    """Refits of a density in which the dose's normal scores are normal, with constant variance."""
    data, dose = regressions.data, untied_dose(regressions.data)
    weight = data.weight * data.usable
    scores = NormalScores.fit(dose, weight)(dose)
    if data.covariates.shape[1] == 0:
        return lambda kept: normal_density(scores)[:, None]
    mean = _refit(regressions, replace(regressions.task(scores, binary=False), weight=weight), True)

    def refit(kept: np.ndarray) -> np.ndarray:
        residual = scores - mean(kept)[:, 0]
        residual -= np.average(residual, weights=weight)
        std = np.sqrt(np.average(residual**2, weights=weight))
        return np.where(data.usable, normal_density(residual, 0, std), 1)[:, None]

    return refit


def _refit(regressions: Regressions, task: Task, flexible: bool) -> Refit:
    """The fits are in sample, with the same terms and penalties and no trees.

    So two of them differ by the hidden columns, and not by the noise of a new selection. A hidden
    column is held at its median, which leaves the rest of every term that it was part of.
    """
    data, columns = regressions.data, regressions.columns
    selection_rows, rows = subsamples(task, regressions.splits[0].seed)
    model = select_terms(task.take(selection_rows), regressions.inputs, flexible)[1].model
    # The column of the data that each column of the regressions comes from.
    numbered = [np.full(len(np.unique(data.covariates[:, j])), j) for j in numbered_groups(data)]
    sources = np.concatenate([np.arange(data.covariates.shape[1]), *numbered])
    medians = np.median(columns, axis=0)

    def refit(kept: np.ndarray) -> np.ndarray:
        hidden = replace(task, inputs=regressions.inputs(np.where(kept[sources], columns, medians)))
        training = hidden.take(rows)
        beta = fit_coefficients(training, model.design(training), model.penalty(training))
        return model.predict(hidden, beta)

    return refit
