"""The predictions of users' models: out of fold, unless a model is already fitted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.nuisance.folds import Folds, check_arms_spread
from kcmc_jax.analysis.nuisance.user_models.fitting import UserModel
from kcmc_jax.analysis.nuisance.user_models.inputs import Inputs, dose_of, inputs_for
from kcmc_jax.analysis.nuisance.user_models.inspection import (
    fitted_names,
    frozen_entry,
    is_frozen,
    parts,
    unwrap,
)
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.table import Table

# An arm outside the question is too rare to learn with fewer rows, and a smaller share, than these.
_FEWEST_ROWS, _LEAST_SHARE = 10, 0.01
_NEGLIGIBLE = 1e-12

# From the training rows and the held-out rows of a fold to the predictions for the latter.
FitPredict = Callable[[np.ndarray, np.ndarray], Any]


def predict_propensity(data: DiscreteData, folds: Folds, used: np.ndarray) -> np.ndarray:
    """The (n, K) probabilities of the arms under the user's classifier.

    An arm that is not `used`, and too rare to be learned, gets its share of the rows.
    """
    model = data.propensity_model
    if not hasattr(unwrap(model), "predict_proba"):
        raise ValueError(f"propensity must be a classifier with predict_proba, not {model!r}.")
    user = UserModel("propensity", model, inputs_for(model, data))
    if is_frozen(model):
        chances = _frozen_chances(user, data)
    else:
        check_arms_spread(data, folds, used)
        learned = used | _is_learnable(data, folds)
        chances = np.tile(np.bincount(data.action, data.weight) / len(data), (len(data), 1))
        if learned.sum() > 1:
            given = _class_chances(
                user,
                data,
                np.array(data.labels),
                data.action,
                learned[data.action],
                folds,
                [user.inputs],
            )[:, 0]
            chances[:, learned] = given[:, learned] * (1 - chances[0, ~learned].sum())
    # No weight divides by the probability of an arm that is not used, so a 0 there is no fault.
    idle = np.flatnonzero(~used[data.action] & (data.at_action(chances) == 0))
    chances[idle, data.action[idle]] = _NEGLIGIBLE
    return chances


def predict_dose(data: Data, folds: Folds) -> np.ndarray:
    """The mean of a continuous action under the user's regressor."""
    model = data.propensity_model
    if hasattr(unwrap(model), "predict_proba"):
        raise ValueError(f"For a continuous action, propensity must be a regressor, not {model!r}.")
    user = UserModel("propensity", model, inputs_for(model, data))
    return _regression(user, data, data.action, data.usable, folds, [user.inputs])[:, 0]


def predict_arm(
    model: Any, data: Data, arm: int, folds: Folds, doses: np.ndarray | None = None
) -> np.ndarray:
    """Every row's outcome (n, 1) under one arm, from the user's model of that arm's rows.

    With `doses` (n, Q) the result has one column for each, in place of the dose that was taken.
    """
    y, known = data.outcome, data.seen_in(arm)
    varies = (len(rows) and np.ptp(y[rows]) > 0 for rows, _ in folds.splits(known))
    if not is_frozen(model) and not (data.predictors.shape[1] and all(varies)):
        means = folds.means(y, data.weight, known)[:, None]
        return means if doses is None else means + 0 * doses
    treatment = dose_of(data)
    if data.labels and reads_treatment(model, data):
        treatment = np.full(len(data), data.labels[arm])
    user = UserModel("outcome_model", model, inputs_for(model, data, treatment))
    asked = [user.inputs] if doses is None else [inputs_for(model, data, x) for x in doses.T]
    if not hasattr(unwrap(model), "predict_proba"):
        return _regression(user, data, y, known, folds, asked)
    if is_frozen(model):
        values = Table({"classes_": unwrap(model).classes_}).numbers("classes_", "outcome_model")
        chances = np.stack([_frozen_proba(replace(user, inputs=x)) for x in asked], axis=1)
        return _finite(user, data, chances @ values)
    values, classes = np.unique(y, return_inverse=True)
    return _class_chances(user, data, values, classes, known, folds, asked) @ values


def reads_treatment(model: Any, data: Data) -> bool:
    """Whether a frozen model was fitted on the treatment's column."""
    return is_frozen(model) and data.treatment_name in (fitted_names(frozen_entry(model)) or ())


def fit_features(transformer: Any, data: Data, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a transformer on all rows, and return the map from rows to their features."""
    user = UserModel("features", transformer, inputs_for(transformer, data, dose_of(data)))
    rows = np.arange(len(data))

    def transform(fitted: Any, rows: np.ndarray) -> np.ndarray:
        features = fitted.transform(user.inputs.take(rows))
        return np.asarray(features.toarray() if issparse(features) else features, float)

    fitted = user.run(lambda: user.fit(rows, None, data.weight, seed))
    if not hasattr(fitted, "transform"):
        raise ValueError(f"features must be transformers, but {transformer!r} has no transform.")
    return lambda rows: user.run(lambda: transform(fitted, rows))


def _is_learnable(data: DiscreteData, folds: Folds) -> np.ndarray:
    """For each arm, whether it has enough rows, in more than one fold."""
    spread = [np.ptp(folds.of_row[data.action == arm]) > 0 for arm in range(data.arm_count)]
    return np.array(spread) & (
        np.bincount(data.action) >= min(_FEWEST_ROWS, _LEAST_SHARE * len(data))
    )


def _frozen_chances(user: UserModel, data: DiscreteData) -> np.ndarray:
    """A fitted classifier's columns matched with the arms by its classes."""
    classes = list(map(plain_label, getattr(unwrap(user.model), "classes_", ())))
    found = [data.arms.find(label) for label in classes]
    if not set(found) >= set(range(data.arm_count)):
        raise ValueError(
            f"propensity was fitted on the classes {classes}, but the arms are {data.arms}. Fit it "
            "on those labels, or pass its predictions as {arm: column}."
        )
    chances = _finite(user, data, _frozen_proba(user))
    chances = chances[:, [found.index(arm) for arm in range(data.arm_count)]]
    if len(classes) == data.arm_count:
        return chances
    # The rows are those of some of its classes, so the probabilities are conditional on these.
    return chances / np.maximum(chances.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _class_chances(
    user: UserModel,
    data: Data,
    labels: np.ndarray,
    classes: np.ndarray,
    known: np.ndarray,
    folds: Folds,
    asked: list[Inputs],
) -> np.ndarray:
    """The (n, asked, classes) probabilities out of fold; 0 for a class that a fold never saw."""
    # A frozen classifier inside the model knows the labels themselves.
    by_label = any(is_frozen(x) and hasattr(x, "classes_") for x in parts(unwrap(user.model)))

    def fit_predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        seen, codes = np.unique(classes[train], return_inverse=True)  # XGBoost allows no gaps
        target = labels[seen][codes] if by_label else codes
        fitted = user.fit(train, target, data.weight[train], folds.seed)
        order = getattr(fitted, "classes_", np.unique(target))
        columns = seen[np.searchsorted(np.unique(target), order)]
        chances = np.zeros((len(test), len(asked), len(labels)))
        chances[..., columns] = np.stack([fitted.predict_proba(x.take(test)) for x in asked], 1)
        return chances

    return _finite(user, data, _out_of_fold(user, known, folds, fit_predict))


def _regression(
    user: UserModel,
    data: Data,
    target: np.ndarray,
    known: np.ndarray,
    folds: Folds,
    asked: list[Inputs],
) -> np.ndarray:
    def fit_predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        fitted = user.fit(train, target[train], data.weight[train], folds.seed)
        return np.column_stack(
            [np.reshape(np.asarray(fitted.predict(x.take(test))), len(test)) for x in asked]
        )

    return _finite(user, data, _out_of_fold(user, known, folds, fit_predict))


def _frozen_proba(user: UserModel) -> np.ndarray:
    predict = unwrap(user.model).predict_proba
    rows = np.arange(len(user.inputs.values))
    return user.run(lambda: np.array(predict(user.inputs.take(rows)), np.float64))


def _out_of_fold(
    user: UserModel, known: np.ndarray, folds: Folds, fit_predict: FitPredict
) -> np.ndarray:
    """Learn on the rows that are `known`, and predict on all rows."""
    splits = folds.splits(known)
    found = user.run(lambda: [np.asarray(fit_predict(*split), np.float64) for split in splits])
    return np.concatenate(found)[np.argsort(np.concatenate([test for _, test in splits]))]


def _finite(user: UserModel, data: Data, predictions: np.ndarray) -> np.ndarray:
    data.table.refuse(
        ~np.isfinite(predictions).reshape(len(data), -1).all(axis=1),
        f"{user.argument} must predict finite values",
        advice=f"It was given {user.inputs.description}.",
    )
    return predictions
