"""The stages of an analysis in their order, from checked data to a report."""

import functools
from itertools import product
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import ContinuousData, Data
from kcmc_jax.analysis.estimands import Estimand, check_logged
from kcmc_jax.analysis.estimation.basis import constant_basis, default_basis, given_basis
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.dose_curve import fit_curve
from kcmc_jax.analysis.estimation.dose_support import check_doses
from kcmc_jax.analysis.estimation.pseudo_outcomes import PseudoOutcomes
from kcmc_jax.analysis.estimation.scores import ESTIMATORS, Estimator
from kcmc_jax.analysis.nuisance.fit import Nuisances, fit_nuisances
from kcmc_jax.analysis.nuisance.folds import default_repeats, make_splits
from kcmc_jax.analysis.nuisance.user_models import model_warnings
from kcmc_jax.analysis.reporting.dose_response import DoseResponse, summarize_doses
from kcmc_jax.analysis.reporting.report import Report, summarize
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.workload import Workload, is_open, workload
from kcmc_jax.models import Box, LikelihoodRatio, Model, Tan
from kcmc_jax.support.checks import SIDES, enforce
from kcmc_jax.support.threads import MOST_SHARED_ROWS, fitting_context, parallel_map
from kcmc_jax.support.version import __version__
from kcmc_jax.tables.table import describe_source

_LEVELS = (1.0, 1.5, 2.0, 3.0)


def run_stages(data: Data, estimand: Estimand, model: Model | None, settings: Settings) -> Report:
    """The work of `analyze` after intake. Its warnings are kept on the report, and not issued."""
    data, kind = estimand._restrict(data), ESTIMATORS[settings.estimator]
    data = data.warning(*model_warnings(data, settings))
    model = data.default_model(_LEVELS) if model is None else model
    check_model(data, model)
    model = on_rows(data, model)
    repeats = (settings.repeats or default_repeats(data)) if kind.doubly_robust else 1
    if repeats != (settings.repeats or repeats):
        data = data.noting(f"repeats is not used: the {kind.name} estimator has one split.")
    with (
        fitting_context(),
        workload("analyze", data, model, settings, repeats) as work,
    ):
        nuisances, estimators = _fit(data, estimand, kind, settings, repeats, work)
        curve = Curve(
            nuisances=nuisances,
            estimand=estimand,
            estimators=estimators,
            model=model,
            confidence=settings.confidence,
        )

        def solve(end: tuple[float | None, int]) -> None:
            curve.raw_bound(*end)
            work.solves.advance(is_open(curve.at(end[0])))

        parallel_map(solve, product(curve.levels, SIDES.values()), len(data) <= MOST_SHARED_ROWS)
        treated, control = estimand._compared(data)
        asked = {"policy": repr(estimand), "treated": treated, "control": control}
        return summarize(curve, _record(nuisances, model, settings) | asked, settings.progress)


def run_dose_stages(
    data: ContinuousData, doses: Any, model: Model | None, settings: Settings
) -> DoseResponse:
    """The work of `dose_response` after intake."""
    model = data.default_model(_LEVELS) if model is None else model
    if not isinstance(model, LikelihoodRatio):
        check_model(data, model)
        raise ValueError(
            f"A dose-response curve needs LikelihoodRatio, which limits confounding at each dose, "
            f"not {model!r}. For other models, use analyze with a Gaussian policy."
        )
    enforce(model._requirements())
    doses = check_doses(data, doses)
    data = data.warning(*model_warnings(data, settings))
    repeats, arms = settings.repeats or default_repeats(data), np.ones(1, bool)
    splits = make_splits(data, settings.folds, settings.seed, repeats)
    models = [model.with_level(np.float64(x)) for x in np.atleast_1d(model.level)]
    with (
        fitting_context(),
        workload("dose_response", data, model, settings, repeats) as work,
    ):
        tick = work.nuisances.advance
        nuisances = fit_nuisances(data, splits, settings, doubly_robust=True, arms=arms, tick=tick)
        work.nuisances.finish()
        outcomes = PseudoOutcomes.prepare(nuisances, settings)
        work.basis.finish()
        curve = fit_curve(outcomes, doses, models, lambda x: work.solves.advance(is_open(x)))
    return summarize_doses(curve, nuisances, model, _record(nuisances, model, settings))


def check_model(data: Data, model: Model) -> None:
    """Refuse what is no sensitivity model, or none for this kind of treatment."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sensitivity model, such as Tan([1, 2]), not {model!r}.")
    if isinstance(data, ContinuousData) and isinstance(model.box, Tan):
        raise ValueError("Tan needs discrete actions. For a continuous one use LikelihoodRatio.")


def on_rows(data: Data, model: Model) -> Model:
    """The model with any limits that it holds for each row cut to the rows in use."""
    if not isinstance(model.box, Box):
        return model
    limits = model.box._as_given()
    box = Box(*(data.table.numbers(x, "A limit of the Box") if np.ndim(x) else x for x in limits))
    return box if model.divergence is None else box & model.divergence


def _fit(
    data: Data,
    estimand: Estimand,
    kind: type[Estimator],
    settings: Settings,
    repeats: int,
    work: Workload,
) -> tuple[Nuisances, tuple[tuple[Estimator, ...], ...]]:
    """Fit what all levels share, after the checks that cost nothing."""
    functionals = estimand._functionals(data)
    check_logged(estimand, functionals, data)
    splits = make_splits(data, settings.folds, settings.seed, repeats)
    bases = [constant_basis(data, functional.target) for functional in functionals]
    arms = np.any([functional.arms_used for functional in functionals], axis=0)
    if settings.transformers is not None:
        bases = [given_basis(basis, data, settings.transformers, settings.seed) for basis in bases]
    nuisances = fit_nuisances(
        data,
        splits,
        settings,
        doubly_robust=kind.doubly_robust,
        arms=arms,
        tick=work.nuisances.advance,
    ).at_doses(functionals[0].doses)
    work.nuisances.finish()
    estimators = []
    for functional, basis in zip(functionals, bases, strict=True):
        if settings.transformers is None:
            basis = default_basis(basis, data, nuisances.repeats[0], functional.target)
        shared = functools.partial(kind, data=data, functional=functional, solver=settings.solver)
        estimators.append(
            tuple(shared(repeat=x, basis=basis.on(x.predictions)) for x in nuisances.repeats)
        )
    work.basis.finish()
    return nuisances, tuple(estimators)


def _record(nuisances: Nuisances, model: Model, settings: Settings) -> dict[str, Any]:
    """The settings as plain JSON."""
    data = nuisances.data
    return {
        "outcome": data.outcome_name,
        "treatment": data.treatment_name,
        "covariates": data.encoder.names,
        "model": repr(model),
        "estimator": settings.estimator,
        "logging_policy": nuisances.source,
        **data.arguments,
        "features": settings.transformers and list(map(describe_source, settings.transformers)),
        "outcome_model": describe_source(settings.outcome_model),
        "folds": int(settings.folds),
        "repeats": len(nuisances.repeats),
        "confidence": settings.confidence,
        "clip": None if settings.clip is None else float(settings.clip),
        "solver": " ".join(repr(settings.solver).split()),
        "seed": int(settings.seed),
        "version": __version__,
    }
