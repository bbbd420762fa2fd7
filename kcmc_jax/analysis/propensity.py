"""The logging policy: as given, or fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh

from kcmc_jax.analysis.crossfit import Task, make_folds
from kcmc_jax.analysis.learners import fit_quietly, logistic, tuned_logistic
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.study import Study
from kcmc_jax.analysis.table import describe_source


@dataclass(frozen=True)
class Logging:
    """How likely the logs were to take each action, and where that knowledge comes from."""

    taken: np.ndarray  # (n,) the probability or density of the action taken
    propensity: np.ndarray | None  # (n, K), where every arm's probability is known
    source: str
    strength: float = np.inf  # C of the default logistic fit
    notes: tuple[str, ...] = ()


def read_logging(study: Study, settings: Settings) -> Logging:
    """The study's logging probabilities, fitted if none were given, and clipped if asked."""
    if study.logging_prob is not None:
        logging = Logging(study.logging_prob, study.propensity, "given")
    else:
        logging = fit_logging(study, settings)
    if settings.clip is None:
        study.table.refuse(
            ~(logging.taken > 0),
            "The fitted propensity must be above 0 for the action that was taken",
            logging.taken,
            "Use a smoother model, or set a floor such as clip=0.01.",
        )
        return logging
    raised = int((logging.taken < settings.clip).sum())
    note = f"Clipped {raised:,} of {len(study):,} logging probabilities up to {settings.clip:g}."
    return replace(logging, taken=np.maximum(logging.taken, settings.clip), notes=(note,))


def fit_logging(study: Study, settings: Settings) -> Logging:
    """Fit the user's model out of fold, or the default one that goes with the estimator."""
    if study.arms is None:
        return _fit_density(study, settings)
    model, strength = study.propensity_model, np.inf
    if study.covariates.shape[1] == 0:
        chances, source = logistic_in_sample(study, strength), "the arms' shares"
    elif model is not None:
        if not hasattr(model, "predict_proba"):
            raise ValueError(f"propensity must be a classifier with predict_proba, not {model!r}.")
        chances = next(_task(study, settings).path(model, lambda fit, x: fit.predict_proba(x)))
        chances, source = np.asarray(chances, np.float64), f"{describe_source(model)}, out of fold"
    elif settings.estimator == "augmented":
        chances, strength = tuned_logistic(_task(study, settings))
        source = "logistic, out of fold, with a cross-validated penalty"
    else:
        chances, source = logistic_in_sample(study, strength), "logistic, in sample, unpenalised"
    return Logging(chances[np.arange(len(study)), study.action], chances, source, strength)


def logistic_in_sample(study: Study, strength: float) -> np.ndarray:
    """The (n, K) probabilities of a logistic fit to all rows, with scikit-learn's C."""
    x = study.covariates
    if x.shape[1] == 0:
        return np.tile(np.bincount(study.action, study.weight) / len(study), (len(study), 1))
    if np.isinf(strength):
        # Without a penalty only the span matters, and L-BFGS is exact on uncorrelated columns.
        variances, axes = eigh((x.T * study.weight) @ x / len(x))
        present = variances > 1e-12 * variances[-1]
        x = x @ (axes[:, present] / np.sqrt(variances[present]))
    # scikit-learn's releases disagree on how to ask for no penalty.
    model = logistic(C=min(strength, 1e15), tol=1e-9)
    return fit_quietly(model, x, study.action, study.weight).predict_proba(x)


def normal_density(value: np.ndarray, mean: np.ndarray, std: Any) -> np.ndarray:
    return np.exp(-0.5 * ((value - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))


def _fit_density(study: Study, settings: Settings) -> Logging:
    model = study.propensity_model
    if model is None or study.covariates.shape[1] == 0:
        x = np.column_stack([np.ones(len(study)), study.covariates])
        root = np.sqrt(study.weight)
        mean = x @ np.linalg.lstsq(root[:, None] * x, root * study.action)[0]
        source = "a linear mean, in sample"
    elif hasattr(model, "predict_proba"):
        raise ValueError(f"For a continuous action, propensity must be a regressor, not {model!r}.")
    else:
        mean = next(_task(study, settings).path(model, lambda fit, x: np.ravel(fit.predict(x))))
        source = f"its mean from {describe_source(model)}, out of fold"
    std = np.sqrt(study.mean((study.action - mean) ** 2))
    if not std > 1e-9 * study.action.std():
        raise ValueError(
            f"The covariates determine the treatment {study.treatment_name!r} exactly, so the logs "
            "say nothing of any other action."
        )
    density = normal_density(study.action, mean, std)
    return Logging(density, None, f"normal with constant variance and {source}")


def _task(study: Study, settings: Settings) -> Task:
    fold = make_folds(study, settings.folds, settings.seed)
    for arm, label in enumerate(study.arms.labels if study.arms else ()):
        if np.ptp(fold[study.action == arm]) == 0:
            raise ValueError(
                f"The arm {label!r} has {np.sum(study.action == arm)} row(s), all in one fold, so "
                "its propensity cannot be fitted out of fold. Merge or drop that arm, or pass "
                "propensity or logging_prob."
            )
    known = np.ones(len(study), bool)
    return Task(study.covariates, study.action, study.weight, known, fold, settings.seed)
