"""The words and the record that go with a result's numbers."""

from typing import Any

from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.reporting.summary import Wording
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.models import Model
from kcmc_jax.support.version import __version__
from kcmc_jax.tables.sources import describe_source


def wording_of(curve: SensitivityCurve) -> Wording:
    estimand = curve.estimand
    return Wording.of(
        curve.sample.outcome,
        curve.model,
        curve.confidence,
        parameter=curve.parameter,
        null=estimand._null,
        scale=estimand._scale.name,
    )


def record_of(
    sample: Sample, nuisances: Nuisances, model: Model, settings: Settings
) -> dict[str, Any]:
    source = nuisances.treatment.source
    return plain_settings(sample, model, settings, source, len(nuisances.splits.repeats))


def plain_settings(
    sample: Sample, model: Model, settings: Settings, logging_policy: str, repeats: int
) -> dict[str, Any]:
    """The settings as plain JSON. The number of threads changes no result, and is left out."""
    data = sample.data
    return {
        **sample.outcome.record,
        "treatment": data.treatment_name,
        "covariates": data.encoder.names,
        "model": repr(model),
        "estimator": settings.estimator,
        "logging_policy": logging_policy,
        **data.arguments,
        "features": settings.transformers and list(map(describe_source, settings.transformers)),
        "outcome_model": describe_source(settings.outcome_model),
        "folds": int(settings.folds),
        "repeats": repeats,
        "confidence": settings.confidence,
        "clip": None if settings.clip is None else float(settings.clip),
        "solver": " ".join(repr(settings.solver).split()),
        "seed": int(settings.seed),
        "version": __version__,
    }
