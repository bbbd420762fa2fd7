"""The words and the record that go with a result's numbers."""

from dataclasses import replace
from typing import Any

from kcmc_jax.analysis.estimands.effects import Effect
from kcmc_jax.analysis.estimands.within_arm import EffectWithinArm
from kcmc_jax.analysis.estimation.pooled import parts_of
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
    wording = Wording.of(
        curve.sample,
        curve.model,
        curve.confidence,
        parameter=curve.parameter,
        null=estimand._null,
        scale=estimand._scale.name,
    )
    if (tables := len(parts_of(curve))) > 1:
        wording = replace(wording, sample=f"{wording.sample}, pooled over {tables} imputations")
    return replace(
        wording,
        is_policy=not isinstance(estimand, Effect),
        unseen_groups=isinstance(estimand, EffectWithinArm) and wording.dropout,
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
        "trim": float(settings.trim) if settings.trim else None,
        "negative_controls": None,
        "imputations": None,
        "solver": " ".join(repr(settings.solver).split()),
        "seed": int(settings.seed),
        "version": __version__,
    }
