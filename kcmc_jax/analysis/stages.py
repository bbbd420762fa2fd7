"""The work of `analyze` and of `dose_response`, from a checked sample to a result.

Warnings are kept on the result, and not issued. Without a `FitStore` nothing fitted is kept.
"""

from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import ATE, Estimand, check_estimand
from kcmc_jax.analysis.estimands.base import NO_DROPOUT_WITH_DOSES
from kcmc_jax.analysis.estimation.dose_curve import fit_curve
from kcmc_jax.analysis.estimation.dose_support import check_doses
from kcmc_jax.analysis.estimation.pseudo_outcomes import PseudoOutcomes
from kcmc_jax.analysis.nuisance.fits import FitRequest, FitStore
from kcmc_jax.analysis.question import (
    DEFAULT_LEVELS,
    Question,
    check_methods,
    check_model,
    with_model_warnings,
)
from kcmc_jax.analysis.reporting.describe import record_of
from kcmc_jax.analysis.reporting.dose_response import DoseResponse, summarize_doses
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.reporting.summarize import summarize
from kcmc_jax.analysis.sample import Sample, read_sample
from kcmc_jax.analysis.screening import announce_levels, screened
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.trimming import check_trim
from kcmc_jax.analysis.workload import workload
from kcmc_jax.intake import Intake
from kcmc_jax.learners.folds import default_repeats
from kcmc_jax.models import LikelihoodRatio, Model
from kcmc_jax.models.base import is_open
from kcmc_jax.support.checks import enforce
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.tables.kinds import ColumnLike


def estimand_of(policy: Estimand | None) -> Estimand:
    """The argument `policy`, checked."""
    if policy is None:
        return ATE()
    check_estimand("policy", policy)
    return policy


def run_stages(
    sample: Sample,
    estimand: Estimand,
    model: Model | None,
    settings: Settings,
    store: FitStore | None = None,
) -> Report:
    sample = sample.warning(*announce_levels(sample, model))
    question = Question.checked(sample, estimand, model, settings)
    with (
        fitting_context(settings.n_jobs),
        workload("analyze", question.sample, question.model, settings, question.repeats) as work,
    ):
        fitted = question.fitted(store or FitStore(), work)
        work.nuisances.finish()
        curve = fitted.solved(work)
        treated, control = estimand._compared(curve.data)
        record = record_of(curve.sample, curve.nuisances, curve.model, settings)
        record |= {"policy": repr(estimand), "treated": treated, "control": control}
        return summarize(curve, record, settings.progress)


def dose_sample(intake: Intake, outcome: Any, subgroup: ColumnLike) -> Sample:
    needs = {"continuous": True, "no_dropout": NO_DROPOUT_WITH_DOSES}
    return screened(read_sample(intake, outcome, subgroup, handles_spikes=True, **needs))


def run_dose_stages(
    sample: Sample,
    doses: Any,
    model: Model | None,
    settings: Settings,
    store: FitStore | None = None,
) -> DoseResponse:
    if model is None:
        model = sample.data.default_model(DEFAULT_LEVELS)
    if not isinstance(model, LikelihoodRatio):
        check_model(sample.data, model)
        raise ValueError(
            f"A dose-response curve needs LikelihoodRatio, which limits confounding at each dose, "
            f"not {model!r}. For other models, use analyze with a Gaussian policy."
        )
    enforce(model._requirements())
    check_trim(sample.data, settings.trim)
    check_methods(sample, settings)
    doses = check_doses(sample, doses)
    sample = with_model_warnings(sample, settings).warning(*announce_levels(sample, model))
    repeats = settings.repeats or default_repeats(sample.data)
    models = [model.with_level(np.float64(x)) for x in np.atleast_1d(model.level)]
    with (
        fitting_context(settings.n_jobs),
        workload("dose_response", sample, model, settings, repeats) as work,
    ):
        fits = (store or FitStore()).fits_for(sample, settings, repeats)
        request = FitRequest(settings, np.ones(1, bool), True, work.nuisances.advance)
        nuisances = fits.nuisances(sample, request)
        work.nuisances.finish()
        outcomes = PseudoOutcomes.prepare(sample, nuisances, settings, fits.features)
        work.basis.finish()
        curve = fit_curve(outcomes, doses, models, lambda x: work.solves.advance(is_open(x)))
    record = record_of(sample, nuisances, model, settings)
    return summarize_doses(curve, sample, nuisances, model, record)
