"""One call from a table to a report."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any, Literal

import jax
import numpy as np

from kcmc_jax.analysis.basis import constant_basis, default_basis, given_basis
from kcmc_jax.analysis.crossfit import make_folds
from kcmc_jax.analysis.curve import SIDES, Curve
from kcmc_jax.analysis.estimand import narrow_study, read_estimand
from kcmc_jax.analysis.estimators import Augmented, Estimator, Normalized
from kcmc_jax.analysis.outcome import predict_outcome
from kcmc_jax.analysis.policies import ATE, Effect, Question
from kcmc_jax.analysis.propensity import read_logging
from kcmc_jax.analysis.report import Report, make_report
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.study import Study, read_study
from kcmc_jax.analysis.table import describe_source
from kcmc_jax.models import Box, LikelihoodRatio, Model, Tan
from kcmc_jax.progress import progress_bar
from kcmc_jax.solvers import Newton, Solver

_LEVELS = (1.0, 1.5, 2.0, 3.0)


def analyze(
    data: Any,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Iterable[Hashable],
    *,
    policy: Question | None = None,
    model: Model | None = None,
    propensity: Any = None,
    logging_prob: Any = None,
    features: Any = None,
    estimator: Literal["augmented", "normalized", "plain"] = "augmented",
    folds: int = 5,
    confidence: float = 0.95,
    sample_weight: Any = None,
    cluster: Any = None,
    seed: int = 0,
    subgroup: Any = None,
    outcome_model: Any = None,
    drop_missing: bool = False,
    clip: float | None = None,
    solver: Solver = Newton(),
    progress: bool = True,
) -> Report:
    """Bound the value of a policy, or an effect, under hidden confounding of each given strength.

    It computes in float64 whatever JAX's setting. Each argument that holds one value a row takes
    a column's name or an array of shape (n,).

    Args:
        data: a pandas, Polars or PyArrow table, or a mapping from names to arrays.
        outcome, treatment, covariates: names of its columns.
        policy: `ATE()` by default; `ATT`, `Always`, `Discrete`, `Gaussian`, what `learn` returns,
            or `a - b`.
        model: `Tan([1, 1.5, 2, 3])` by default, and `LikelihoodRatio` for a continuous action.
        propensity: (n, K) in the order of the sorted arms, (n,) for the treated of two arms, or a
            scikit-learn model to fit out of fold. Left out, a logistic model is fitted.
        logging_prob: instead, the probability or density of the action that was taken.
        features: a transformer such as `Linear()`, a list of them, or `()` for constants alone.
            Left out, the basis is built from the data.
        estimator: "augmented", "normalized" or "plain".
        folds, seed: the split of the rows for everything fitted out of fold.
        confidence: that of the intervals.
        sample_weight: sampling weights; only their ratios matter.
        cluster: labels of groups of rows that are not independent.
        subgroup: true on the rows to which the result is to refer. Like a policy, it must depend
            on the covariates alone.
        outcome_model: a scikit-learn model of the outcome, fitted out of fold in each arm.
        drop_missing: drop the rows with a missing value, and count them in the report.
        clip: raise logging probabilities below this to it, and count them in the report.
        solver: any of the core's solvers.
        progress: show a bar once the work has taken a few seconds.

    >>> from kcmc_jax.datasets import ConfoundedDesign
    >>> data = ConfoundedDesign().sample(1000)
    >>> report = analyze(data, "outcome", "treatment", ["x1", "x2"], model=Tan([1, 3]))
    >>> (report.lower_ci < ConfoundedDesign().ate).tolist()
    [False, True]
    """
    settings = Settings(
        features, estimator, folds, confidence, seed, outcome_model, clip, solver, progress
    )
    policy = ATE() if policy is None else policy
    if not isinstance(policy, Question):
        raise TypeError(
            f"policy must be ATE(), ATT(), Always(arm), Discrete(...), Gaussian(...), a learned "
            f"policy or the difference of two policies, not {policy!r}."
        )
    study = read_study(
        data,
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        continuous=policy._continuous,
        treated=policy.treated if isinstance(policy, Effect) else None,
        inputs=policy._inputs(),
        propensity=propensity,
        logging_prob=logging_prob,
        sample_weight=sample_weight,
        cluster=cluster,
        subgroup=subgroup,
        drop_missing=drop_missing,
    )
    report = analyze_study(study, policy, model, settings)
    for message in report.warnings:
        warnings.warn(message, stacklevel=2)
    return report


def analyze_study(
    study: Study, policy: Question, model: Model | None, settings: Settings
) -> Report:
    """The work of `analyze` after intake. Its warnings are kept on the report, and not issued."""
    study = narrow_study(study, policy)
    if study.arms is None and settings.estimator == "augmented":
        settings = replace(settings, estimator="normalized")
        study = study.noting("A continuous action has no augmented estimator; normalized is used.")
    with fitting_context(), progress_bar("analyze", None, settings.progress) as bar:
        model = model_for(study, model)
        curve = Curve(_fit(study, policy, settings, bar.update), model)
        bar.total = bar.n + len(curve.levels) * len(SIDES)
        for level in curve.levels:
            for sign in SIDES.values():
                curve.end(level, sign)
                bar.update()
        return make_report(curve, _record(curve, policy))


@contextmanager
def fitting_context() -> Iterator[None]:
    """Compute in float64, with one OpenMP thread, and restore both settings afterwards."""
    import sklearn.ensemble  # noqa: F401 (only a library that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    # Small trees gain nothing from OpenMP, and lose tenfold to it on a machine that is busy.
    with jax.enable_x64(True), threadpool_limits(1, "openmp"):
        yield


def model_for(study: Study, model: Model | None) -> Model:
    """The sensitivity model, checked against the kind of action and cut to the rows in use."""
    if model is None:
        return LikelihoodRatio(_LEVELS) if study.arms is None else Tan(_LEVELS)
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sensitivity model, such as Tan([1, 2]), not {model!r}.")
    if study.arms is None and isinstance(model.box, Tan):
        raise ValueError("Tan needs discrete actions. For a continuous one use LikelihoodRatio.")
    if not isinstance(model.box, Box):
        return model
    limits = model.box.lower, model.box.upper
    box = Box(*(study.table.numbers(x, "A limit of the Box") if np.ndim(x) else x for x in limits))
    return box if model.divergence is None else box & model.divergence


def _fit(study: Study, policy: Question, settings: Settings, tick: Callable[[], Any]) -> Estimator:
    """Fit what all levels share, after the checks that cost nothing."""
    estimand = read_estimand(study, policy)
    fold = make_folds(study, settings.folds, settings.seed)
    basis = constant_basis(study, estimand.target)
    if settings.transformers is not None:
        basis = given_basis(basis, study, settings.transformers, settings.seed)
    logging = read_logging(study, settings)
    tick()
    if settings.estimator == "augmented" or settings.transformers is None:
        used = np.ones(1, bool) if study.arms is None else np.abs(estimand.by_arm).max(axis=0) > 0
        predictions = predict_outcome(
            study, used, fold, settings.outcome_model, settings.seed, tick
        )
    elif settings.outcome_model is not None:
        study = study.noting(
            "outcome_model is not used: it serves augmented and the default basis."
        )
    if settings.transformers is None:
        p, target = logging.taken, estimand.target
        basis = default_basis(basis, study, predictions, p, target, fold, settings.seed, tick)
    fitted = study, estimand, settings, logging, basis, fold
    if settings.estimator == "augmented":
        return Augmented(*fitted, predictions)
    return Normalized(*fitted) if settings.estimator == "normalized" else Estimator(*fitted)


def _record(curve: Curve, policy: Question) -> dict[str, Any]:
    """The settings as plain JSON."""
    estimator = curve.estimator
    study, settings, estimand = estimator.study, estimator.settings, estimator.estimand
    labels = study.arms.labels if study.arms else ()
    try:
        release = version("kcmc-jax")
    except PackageNotFoundError:
        release = "not installed"
    return {
        "outcome": study.outcome_name,
        "treatment": study.treatment_name,
        "covariates": study.encoder.names,
        "policy": repr(policy),
        "treated": None if estimand.treated is None else labels[estimand.treated],
        "control": None if estimand.control is None else labels[estimand.control],
        "model": repr(curve.model),
        "estimator": settings.estimator,
        "logging_policy": estimator.logging.source,
        **study.arguments,
        "features": settings.transformers and list(map(describe_source, settings.transformers)),
        "outcome_model": describe_source(settings.outcome_model),
        "folds": int(settings.folds),
        "confidence": float(settings.confidence),
        "clip": None if settings.clip is None else float(settings.clip),
        "solver": " ".join(repr(settings.solver).split()),
        "seed": int(settings.seed),
        "version": release,
    }
