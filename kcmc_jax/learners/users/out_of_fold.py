"""A user's model, fitted without each fold in turn and asked about the rows of that fold."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.learners.folds import Folds
from kcmc_jax.learners.users.class_weights import ClassWeights
from kcmc_jax.learners.users.fitting import NoProbabilitiesError, UserModel
from kcmc_jax.learners.users.inputs import ModelInputs
from kcmc_jax.learners.users.inspection import knows_labels
from kcmc_jax.support.estimators import unwrap
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.table import Table

# From Q versions of the columns to every row's held-out predictions, whose shape starts (n, Q).
Predictor = Callable[[list[ModelInputs]], np.ndarray]
# From the same, and the held-out rows of one fold, to their predictions.
_FoldPredictor = Callable[[list[ModelInputs], np.ndarray], Any]


class _FoldFits:
    """A `Predictor`. It keeps each fold's fit only if it is to be asked again."""

    def __init__(
        self,
        user: UserModel,
        data: Data,
        splits: list[tuple[np.ndarray, np.ndarray]],
        fit: Callable[[np.ndarray], _FoldPredictor],
        keep: bool,
    ) -> None:
        self.user = user
        self.data = data
        self.splits = splits
        self.fit = fit
        self.keep = keep
        self.kept: list[_FoldPredictor] = []

    def __call__(self, asked: list[ModelInputs]) -> np.ndarray:
        found = self.user.run(lambda: self._each_fold(asked))
        order = np.argsort(np.concatenate([test for _, test in self.splits]))
        return _finite(self.user, self.data, np.concatenate(found)[order])

    def _each_fold(self, asked: list[ModelInputs]) -> list[np.ndarray]:
        found = []
        fits = []
        for fold, (train, test) in enumerate(self.splits):
            predict = self.kept[fold] if self.kept else self.fit(train)
            found.append(np.asarray(predict(asked, test), np.float64))
            if self.keep:
                fits.append(predict)
        self.kept = fits
        return found


def regression(
    user: UserModel, data: Data, values: np.ndarray, known: np.ndarray, folds: Folds, keep: bool
) -> Predictor:
    """The (n, Q) means of the values, learned from the rows where they are `known`."""

    def fit(train: np.ndarray) -> _FoldPredictor:
        fitted = user.fit(train, values[train], data.weight[train], folds.seed)
        return lambda asked, test: np.column_stack(
            [np.reshape(np.asarray(fitted.predict(x.take(test))), len(test)) for x in asked]
        )

    return _FoldFits(user, data, folds.splits(known), fit, keep)


def classification(
    user: UserModel,
    data: Data,
    labels: np.ndarray,
    classes: np.ndarray,
    known: np.ndarray,
    folds: Folds,
    keep: bool,
) -> Predictor:
    """The (n, Q, labels) probabilities, with 0 for a class that a fold never saw."""
    by_label = knows_labels(user.model)

    def fit(train: np.ndarray) -> _FoldPredictor:
        seen, codes = np.unique(classes[train], return_inverse=True)  # XGBoost allows no gaps
        target = labels[seen][codes] if by_label else codes

        def key_by_code(fresh: Any) -> None:
            ClassWeights(fresh, labels).translate(seen)

        adjust = None if by_label else key_by_code
        fitted = user.fit(train, target, data.weight[train], folds.seed, adjust)
        order = getattr(fitted, "classes_", np.unique(target))
        columns = seen[np.searchsorted(np.unique(target), order)]

        def of_classes(inputs: Any) -> np.ndarray:
            if hasattr(fitted, "predict_proba"):
                return fitted.predict_proba(inputs)
            if user.argument == "propensity":
                raise NoProbabilitiesError.of(user.argument, user.model)
            return np.reshape(fitted.predict(inputs), (-1, 1)) == np.asarray(order)

        def predict(asked: list[ModelInputs], test: np.ndarray) -> np.ndarray:
            chances = np.zeros((len(test), len(asked), len(labels)))
            chances[..., columns] = np.stack([of_classes(x.take(test)) for x in asked], 1)
            return chances

        return predict

    return _FoldFits(user, data, folds.splits(known), fit, keep)


def frozen_class_means(user: UserModel, data: Data) -> Predictor:
    """The (n, Q) means of a fitted classifier's classes."""
    values = Table({"classes_": unwrap(user.model).classes_}).numbers("classes_", "outcome_model")

    def predict(asked: list[ModelInputs]) -> np.ndarray:
        chances = np.stack([_frozen_proba(replace(user, inputs=x)) for x in asked], axis=1)
        return _finite(user, data, chances @ values)

    return predict


def frozen_chances(user: UserModel, data: DiscreteData) -> np.ndarray:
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


def _frozen_proba(user: UserModel) -> np.ndarray:
    predict = unwrap(user.model).predict_proba
    rows = np.arange(len(user.inputs.values))
    return user.run(lambda: np.array(predict(user.inputs.take(rows)), np.float64))


def _finite(user: UserModel, data: Data, predictions: np.ndarray) -> np.ndarray:
    data.table.refuse(
        ~np.isfinite(predictions).reshape(len(data), -1).all(axis=1),
        f"{user.argument} must predict finite values",
        advice=f"It was given {user.inputs.description}.",
    )
    return predictions
