"""What a user's model must offer, which is scikit-learn's protocol."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Union

from kcmc_jax.support.composites import final_models, hides_probabilities


class Fittable(Protocol):
    """Anything with `fit(X, y)`. Libraries name and type its arguments in many ways."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...


class Regressor(Fittable, Protocol):
    def predict(self, *args: Any, **kwargs: Any) -> Any: ...


class Classifier(Fittable, Protocol):
    def predict_proba(self, *args: Any, **kwargs: Any) -> Any: ...


class SurvivalPredictor(Fittable, Protocol):
    def predict_survival_function(self, *args: Any, **kwargs: Any) -> Any: ...


# A classifier serves for arms, and for an outcome, of whose classes it gives the mean.
SupervisedModel = Union[Regressor, Classifier, SurvivalPredictor, "RawColumns"]
# A transformer's `fit` may return another object, which then has the `transform`.
Features = Fittable | Sequence[Fittable]


@dataclass(frozen=True, repr=False)
class RawColumns:
    """Give `model` the covariates as they are in the table, and not encoded.

    It serves as `propensity`, as `outcome_model` or among `features`. The model gets a dataframe
    with the covariates in their order, with their own types, units and missing values.

    Args:
        model: a scikit-learn estimator or pipeline.

    Examples:
        >>> from sklearn.linear_model import LogisticRegression
        >>> RawColumns(LogisticRegression())
        RawColumns(LogisticRegression())
    """

    model: Fittable

    def __post_init__(self) -> None:
        check_estimator("RawColumns", self.model)
        if not is_estimator(self.model):
            raise ValueError(f"RawColumns takes one scikit-learn estimator, not {self.model!r}.")

    def fit(self, x: Any, y: Any = None) -> Any:
        """Return a copy of the model, fitted to these columns."""
        from sklearn.base import clone

        return clone(self.model, safe=False).fit(x, y)

    def __repr__(self) -> str:
        return f"RawColumns({self.model!r})"


def unwrap(model: Any) -> Any:
    return unwrap(model.model) if isinstance(model, RawColumns) else model


def is_classifier(model: object) -> bool:
    """Whether it gives probabilities, or may once it is fitted, as a `StackingClassifier` does."""
    model = unwrap(model)
    return hasattr(model, "predict_proba") or any(
        hasattr(x, "predict_proba") or (hides_probabilities(x) and predicts_classes(x))
        for x in final_models(model)
    )


def predicts_survival(model: object) -> bool:
    """Whether it, or the end of its pipeline, gives survival curves as scikit-survival's do."""
    model = unwrap(model)
    return any(hasattr(x, "predict_survival_function") for x in (model, *final_models(model)))


def predicts_classes(model: object) -> bool:
    """Whether scikit-learn takes it for a classifier, with probabilities or without."""
    from sklearn import base

    if isinstance(model, base.ClassifierMixin):
        return True
    return isinstance(model, base.BaseEstimator) and base.is_classifier(model)


def is_estimator(candidate: object) -> bool:
    return callable(getattr(candidate, "fit", None)) and not isinstance(candidate, type)


def check_estimator(argument: str, candidate: Any) -> None:
    """Refuse a model that does not follow scikit-learn's protocol, such as one of statsmodels."""
    kind = candidate if isinstance(candidate, type) else type(candidate)
    if is_estimator(candidate):
        is_foreign = not inspect.signature(candidate.fit).parameters
    else:
        predicts = callable(candidate) or callable(getattr(candidate, "predict", None))
        is_foreign = predicts and not isinstance(candidate, type)
    if is_foreign or any(base.__module__.startswith("statsmodels") for base in kind.__mro__):
        use = "themselves" if argument == "propensity" else "as a column among the covariates"
        raise ValueError(
            f"{argument} got a {kind.__name__}, which is no scikit-learn estimator and cannot be "
            f"fitted again. Pass its predictions {use}, or wrap it in a class with fit(X, y)."
        )
