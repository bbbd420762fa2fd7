"""The logging policy: the propensity of each arm or the density of a dose, as given or fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.nuisance.crossfit import Task
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.learners import fit_quietly, logistic, tuned_logistic
from kcmc_jax.support.normal import normal_density
from kcmc_jax.tables.table import describe_source


@dataclass(frozen=True, kw_only=True)
class Propensities:
    """How likely the logs were to take each action, and where that knowledge comes from."""

    taken: np.ndarray  # (n,) the probability or density of the action taken
    by_arm: np.ndarray | None  # (n, K), where every arm's probability is known
    source: str
    strength: float = np.inf  # the inverse of the default logistic fit's penalty
    notes: tuple[str, ...] = ()


def given_propensities(data: Data) -> Propensities | None:
    """The probabilities that the user gave, if any."""
    if data.logging_prob is None:
        return None
    by_arm = data.propensity if isinstance(data, DiscreteData) else None
    return Propensities(taken=data.logging_prob, by_arm=by_arm, source="given")


def fit_propensities(data: Data, folds: Folds, cross_fit: bool) -> Propensities:
    """Fit the user's model out of fold, or the default, which unless `cross_fit` is in sample."""
    if isinstance(data, DiscreteData):
        return _fit_arms(data, folds, cross_fit)
    return _fit_density(data, folds)


def clipped(data: Data, propensities: Propensities, floor: float | None) -> Propensities:
    """Raise the probabilities of the actions taken to `floor`; without one, refuse a 0."""
    taken = propensities.taken
    if floor is None:
        data.table.refuse(
            ~(taken > 0),
            "The fitted propensity must be above 0 for the action that was taken",
            taken,
            "Use a smoother model, or set a floor such as clip=0.01.",
        )
        return propensities
    raised = np.sum(taken < floor)
    note = f"Clipped {raised:,} of {len(data):,} logging probabilities up to {floor:g}."
    return replace(propensities, taken=np.maximum(taken, floor), notes=(note,))


def logistic_in_sample(data: Data, strength: float) -> np.ndarray:
    """The (n, K) probabilities of a logistic fit to all rows, whose penalty is 1/`strength`."""
    x = data.covariates
    if x.shape[1] == 0:
        return np.tile(np.bincount(data.action, data.weight) / len(data), (len(data), 1))
    if np.isinf(strength):
        # Without a penalty only the span matters, and L-BFGS is exact on uncorrelated columns.
        variances, axes = eigh((x.T * data.weight) @ x / len(x))
        present = variances > 1e-12 * variances[-1]
        x = x @ (axes[:, present] / np.sqrt(variances[present]))
    # scikit-learn's releases disagree on how to ask for no penalty.
    model = logistic(min(strength, 1e15), tol=1e-9)
    return fit_quietly(model, x, data.action, data.weight).predict_proba(x)


def _fit_arms(data: DiscreteData, folds: Folds, cross_fit: bool) -> Propensities:
    model, strength = data.propensity_model, np.inf
    if data.covariates.shape[1] == 0:
        chances, source = logistic_in_sample(data, strength), "the arms' shares"
    elif model is not None:
        if not hasattr(model, "predict_proba"):
            raise ValueError(f"propensity must be a classifier with predict_proba, not {model!r}.")
        _check_spread(data, folds)
        chances = _out_of_fold(data, folds, model, lambda fit, x: fit.predict_proba(x))
        source = f"{describe_source(model)}, out of fold"
    elif cross_fit:
        _check_spread(data, folds)
        chances, strength = tuned_logistic(_task(data, folds))
        source = "logistic, out of fold, with a cross-validated penalty"
    else:
        chances, source = logistic_in_sample(data, strength), "logistic, in sample, unpenalised"
    taken = data.at_action(chances)
    return Propensities(taken=taken, by_arm=chances, source=source, strength=strength)


def _fit_density(data: Data, folds: Folds) -> Propensities:
    model = data.propensity_model
    if model is None or data.covariates.shape[1] == 0:
        x = np.column_stack([np.ones(len(data)), data.covariates])
        root = np.sqrt(data.weight)
        mean = x @ np.linalg.lstsq(root[:, None] * x, root * data.action)[0]
        source = "a linear mean, in sample"
    elif hasattr(model, "predict_proba"):
        raise ValueError(f"For a continuous action, propensity must be a regressor, not {model!r}.")
    else:
        mean = _out_of_fold(data, folds, model, lambda fit, x: np.ravel(fit.predict(x)))
        source = f"its mean from {describe_source(model)}, out of fold"
    std = np.sqrt(data.mean((data.action - mean) ** 2))
    if not std > 1e-9 * data.action.std():
        raise ValueError(
            f"The covariates determine the treatment {data.treatment_name!r} exactly, so the logs "
            "say nothing of any other action."
        )
    source = f"normal with constant variance and {source}"
    return Propensities(taken=normal_density(data.action, mean, std), by_arm=None, source=source)


def _check_spread(data: DiscreteData, folds: Folds) -> None:
    for arm, label in enumerate(data.labels):
        if np.ptp(folds.of_row[data.action == arm]) == 0:
            raise ValueError(
                f"The arm {label!r} has {np.sum(data.action == arm)} row(s), all in one fold, so "
                "its propensity cannot be fitted out of fold. Merge or drop that arm, or pass "
                "propensity or logging_prob."
            )


def _out_of_fold(data: Data, folds: Folds, model: Any, predict: Any) -> np.ndarray:
    return np.asarray(next(_task(data, folds).path(model, predict)), np.float64)


def _task(data: Data, folds: Folds) -> Task:
    known = np.ones(len(data), bool)
    return Task(x=data.covariates, target=data.action, weight=data.weight, known=known, folds=folds)
