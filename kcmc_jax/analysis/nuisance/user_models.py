"""Users' own scikit-learn models, cloned and fitted out of fold."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.folds import Folds, check_arms_spread

Predict = Callable[[Any, np.ndarray], np.ndarray]


def predict_propensity(data: Data, folds: Folds) -> np.ndarray:
    """The (n, K) probabilities of the arms under the user's classifier."""
    model, everywhere = data.propensity_model, np.ones(len(data), bool)
    if not hasattr(model, "predict_proba"):
        raise ValueError(f"propensity must be a classifier with predict_proba, not {model!r}.")
    check_arms_spread(data, folds, np.ones(data.arm_count, bool))
    fitting = data.covariates, data.action, data.weight, everywhere
    return _out_of_fold(model, *fitting, folds, lambda fit, x: fit.predict_proba(x))


def predict_dose(data: Data, folds: Folds) -> np.ndarray:
    """The mean of a continuous action under the user's regressor."""
    model, everywhere = data.propensity_model, np.ones(len(data), bool)
    if hasattr(model, "predict_proba"):
        raise ValueError(f"For a continuous action, propensity must be a regressor, not {model!r}.")
    return _out_of_fold(model, data.covariates, data.action, data.weight, everywhere, folds, _mean)


def predict_arm(model: Any, data: Data, arm: int, folds: Folds) -> np.ndarray:
    """Every row's outcome under one arm, from the user's model of that arm's rows."""
    target, known, predict = data.outcome, data.arm == arm, _mean
    varies = (len(rows) and np.ptp(target[rows]) > 0 for rows, _ in folds.splits(known))
    if not (data.predictors.shape[1] and all(varies)):
        return folds.means(target, data.weight, known)
    if hasattr(model, "predict_proba"):
        values, target = np.unique(target, return_inverse=True)

        def predict(fit: Any, x: np.ndarray) -> np.ndarray:
            return fit.predict_proba(x) @ values[fit.classes_]

    predictions = _out_of_fold(model, data.predictors, target, data.weight, known, folds, predict)
    data.table.refuse(~np.isfinite(predictions), "outcome_model must predict finite values")
    return predictions


def fresh_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy that takes its randomness from `seed`, unless it has a seed of its own."""
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    if hasattr(copy, "get_params"):
        unseeded = [
            name
            for name, value in copy.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        copy.set_params(**dict.fromkeys(unseeded, int(seed)))
    return copy


def weighting(estimator: Any, weight: np.ndarray) -> dict[str, np.ndarray]:
    """The argument that gives `fit` its sample weights; none if they are equal or not taken."""
    from sklearn.utils.validation import has_fit_parameter

    if np.ptp(weight) == 0:
        return {}
    prefix = ""
    while hasattr(estimator, "steps"):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    takes = has_fit_parameter(estimator, "sample_weight")
    return {f"{prefix}sample_weight": weight} if takes else {}


def _mean(fit: Any, x: np.ndarray) -> np.ndarray:
    return np.ravel(fit.predict(x))


def _out_of_fold(
    model: Any,
    x: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    known: np.ndarray,
    folds: Folds,
    predict: Predict,
) -> np.ndarray:
    """Learn `target` on the rows where it is `known`, and predict it on all rows."""
    parts, rows = [], []
    for train, test in folds.splits(known):
        copy = fresh_copy(model, folds.seed)
        copy.fit(x[train], target[train], **weighting(copy, weight[train]))
        parts.append(np.asarray(predict(copy, x[test]), np.float64))
        rows.append(test)
    return np.concatenate(parts)[np.argsort(np.concatenate(rows))]
