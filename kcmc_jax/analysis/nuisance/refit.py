"""The default propensity refitted without some covariates, to benchmark their strength."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.groups import numbered_groups
from kcmc_jax.analysis.nuisance.learner.ridge import fit_coefficients
from kcmc_jax.analysis.nuisance.learner.selection import select_terms
from kcmc_jax.analysis.nuisance.learner.stack import subsamples
from kcmc_jax.analysis.nuisance.propensity import from_log_odds, is_flexible, modelled_arms
from kcmc_jax.analysis.nuisance.regressions import Regressions


def flexible_refit(data: Data, folds: Folds) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from a mask of encoded columns to the (n, K) propensities on those alone.

    The fits are in sample, with the same terms and penalties and no trees, so that two of them
    differ by the hidden columns and not by the noise of a new selection. A hidden column is held
    at its median, which leaves the rest of every term that it was part of.
    """
    regressions = Regressions(data, data.covariates, [folds])
    fits = []
    for arm in modelled_arms(data):
        task = regressions.task(data.action == arm, binary=True)
        selection_rows, rows = subsamples(task, folds.seed)
        fit = select_terms(task.take(selection_rows), regressions.inputs, is_flexible(data, arm))[1]
        fits.append((task, fit.model, rows))
    # The column of the data that each column of the regressions comes from.
    numbered = [np.full(len(np.unique(data.covariates[:, j])), j) for j in numbered_groups(data)]
    sources = np.concatenate([np.arange(data.covariates.shape[1]), *numbered])
    medians = np.median(regressions.columns, axis=0)

    def refit(kept: np.ndarray) -> np.ndarray:
        values, log_odds = (
            regressions.inputs(np.where(kept[sources], regressions.columns, medians)),
            [],
        )
        for task, model, rows in fits:
            task = replace(task, inputs=values)
            training = task.take(rows)
            beta = fit_coefficients(training, model.design(training), model.penalty(training))
            log_odds.append(model.predict(task, beta))
        return from_log_odds(data, log_odds)

    return refit
