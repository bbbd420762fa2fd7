"""What a user's model expects of its input, as far as its parameters show."""

import re
from collections.abc import Collection, Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from kcmc_jax.support.composites import final_models, hides_probabilities, parameters
from kcmc_jax.support.estimators import RawColumns, predicts_classes, unwrap

# Parameters that refer to columns, in scikit-learn, the boosting libraries and their add-ons.
_ABOUT_COLUMNS = re.compile(
    r"(cat|categorical|text|embedding|ignored|discrete)_features?|feature_(types|weights)"
    r"|(monoton|interaction)\w*_(cst|constraints?)|cols?|columns?|variables|key"
)


def is_frozen(model: Any) -> bool:
    """Whether a model stays fitted when cloned, as a `FrozenEstimator` does."""
    model = unwrap(model)
    if steps := _steps(model):
        return any(map(is_frozen, steps)) and all(is_frozen(x) or _is_stateless(x) for x in steps)
    if not hasattr(type(model), "__sklearn_clone__"):
        return False
    from sklearn.base import BaseEstimator

    if type(model).__sklearn_clone__ is BaseEstimator.__sklearn_clone__:
        return False
    copy = model.__sklearn_clone__()
    return copy is model or any(re.fullmatch(r"[^_].*_", name) for name in vars(copy))


def parts(model: Any) -> Iterator[Any]:
    """The model and every object among its parameters, but nothing inside a frozen one."""
    if isinstance(model, Mapping):
        model = list(model.values())
    if isinstance(model, list | tuple):
        for item in model:
            yield from parts(item)
        return
    yield model
    if _steps(model) or not is_frozen(model):
        yield from parts(parameters(model)) if parameters(model) else ()


def knows_labels(model: Any) -> bool:
    """Whether it holds a fitted classifier, and so must be given labels in place of codes."""
    return any(is_frozen(x) and hasattr(x, "classes_") for x in parts(unwrap(model)))


def may_give_labels(model: Any) -> bool:
    """Whether its predictions may come from a classifier that will have no probabilities."""
    from sklearn.ensemble import StackingClassifier

    def lacks_them(final: Any) -> bool:
        if not hides_probabilities(final):
            return not hasattr(final, "predict_proba")
        # scikit-learn's others hide them because of a setting. Of another library's, none can tell.
        is_known = type(final).__module__.startswith("sklearn.")
        return is_known and not isinstance(final, StackingClassifier)

    return any(predicts_classes(x) and lacks_them(x) for x in final_models(unwrap(model)))


def wants_raw(model: Any, names: Collection[Any]) -> bool:
    """Whether it asks for the user's columns, chooses among them by name or type, or is fitted."""
    if isinstance(model, RawColumns) or any(map(is_frozen, parts(model))):
        return True
    selected = (key for selection in _selections(model) for key in _keys(selection))
    referred = (key for value in _column_parameters(model) for key in _keys(value))
    by_name = any(isinstance(key, str) or callable(key) for key in selected)
    return by_name or any(isinstance(key, str) and key in names for key in referred)


def counts_columns(model: Any) -> bool:
    """Whether it refers to columns by their positions."""
    for value in (*_selections(model), *_column_parameters(model)):
        if isinstance(value, str) and re.search(r"\d", value):  # XGBoost takes "(1,0,0)"
            return True
        if isinstance(value, slice) and value != slice(None):
            return True
        if any(isinstance(key, Integral | np.bool_) for key in _keys(value)):
            return True
    return False


def selects_by_type(model: Any) -> bool:
    """Whether it holds a `make_column_selector`, which reads only pandas' dataframes."""
    model = unwrap(model)
    inner = [x.estimator for x in parts(model) if is_frozen(x) and hasattr(x, "estimator")]
    return any(hasattr(x, "dtype_include") for x in _selections([model, *inner]))


def needs_pandas(model: Any) -> bool:
    """Whether no other dataframe will do: two libraries end the process on Polars' categories."""
    libraries = {type(x).__module__.partition(".")[0] for x in _readers(unwrap(model))}
    return selects_by_type(model) or bool(libraries & {"lightgbm", "catboost"})


def frozen_entry(model: Any) -> Any:
    """The fitted part that alone reads the model's input, or None."""
    return next((x for x in _readers(unwrap(model)) if is_frozen(x) and not _steps(x)), None)


def fitted_names(model: Any) -> list[str] | None:
    """The names of the columns that a model was fitted on; None if it was fitted on an array."""
    for attribute in ("feature_names_in_", "feature_names_"):
        if (names := getattr(model, attribute, None)) is not None:
            # LightGBM and CatBoost make up names for the columns of an array.
            made_up = all(re.fullmatch(r"(Column_)?\d+", str(name)) for name in names)
            return None if made_up else list(names)
    return None


def _readers(model: Any) -> Iterator[Any]:
    """The model, and each part within it to which its whole input is handed on."""
    yield model
    inner = steps[0] if (steps := _steps(model)) else parameters(model).get("estimator")
    if inner is not None:
        yield from _readers(inner)


def _steps(model: Any) -> list[Any]:
    """The steps of a pipeline. A frozen pipeline, which only lends its attributes, has none."""
    steps = getattr(model, "__dict__", {}).get("steps")
    if not isinstance(steps, list):
        return []
    return [step for _, step in steps if step not in (None, "passthrough")]


def _is_stateless(step: Any) -> bool:
    from sklearn.utils import get_tags

    return hasattr(step, "__sklearn_tags__") and not get_tags(step).requires_fit


def _selections(model: Any) -> Iterator[Any]:
    """The columns of each transformer in every `ColumnTransformer`."""
    for part in parts(model):
        yield from (entry[-1] for entry in parameters(part).get("transformers") or ())


def _column_parameters(model: Any) -> Iterator[Any]:
    for part in parts(model):
        yield from (x for name, x in parameters(part).items() if _ABOUT_COLUMNS.fullmatch(name))


def _keys(value: Any) -> Iterator[Any]:
    if isinstance(value, slice):
        yield from (value.start, value.stop)
    elif isinstance(value, Collection) and not isinstance(value, str):
        for item in value:
            yield from _keys(item)
    else:
        yield value
