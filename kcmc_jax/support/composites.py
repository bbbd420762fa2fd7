"""The models within a user's pipeline, search or ensemble, as far as its parameters show."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

# What the searches of scikit-learn and of its add-ons call their candidates.
_GRID_NAMES = ("param_grid", "param_distributions", "search_spaces")


def parameters(model: Any) -> dict[str, Any]:
    if isinstance(model, type) or not hasattr(model, "get_params"):
        return {}
    return model.get_params(deep=False)


def last_step(model: Any) -> tuple[str, Any] | None:
    """The name and the model that end a pipeline. A frozen one only lends its steps."""
    steps = getattr(model, "__dict__", {}).get("steps")
    return steps[-1] if isinstance(steps, list) and steps else None


def grid_name(model: Any) -> str | None:
    """The parameter that holds a search's candidates, or None if the model is no search."""
    own = parameters(model)
    return next((name for name in _GRID_NAMES if name in own and "estimator" in own), None)


def grids(search: Any) -> list[Mapping[str, Any]]:
    given = parameters(search)[str(grid_name(search))]
    listed = given if isinstance(given, list | tuple) else [given]
    return [grid for grid in listed if isinstance(grid, Mapping)]


def choices(values: Any) -> list[Any]:
    """The values that a grid lists for one parameter. A distribution lists none."""
    return list(values) if isinstance(values, list | tuple | np.ndarray) else []


def candidates(search: Any) -> Iterator[Any]:
    """The search's model, with each combination of the models that its grid swaps into it."""
    from sklearn.base import clone

    for grid in grids(search) or [{}]:
        swapped = [name for name in grid if any(hasattr(x, "fit") for x in choices(grid[name]))]
        if not swapped:
            yield search.estimator
            continue
        for models in itertools.product(*(grid[name] for name in swapped)):
            swaps = clone(dict(zip(swapped, models, strict=True)), safe=False)
            yield clone(search.estimator, safe=False).set_params(**swaps)


def final_models(model: Any) -> Iterator[Any]:
    """The models whose `predict_proba`, or lack of it, may become that of the fitted whole."""
    own = parameters(model)
    inner = own.get("final_estimator", own.get("estimator"))
    if (step := last_step(model)) is not None:
        yield from final_models(step[1])
    elif grid_name(model):
        for candidate in candidates(model):
            yield from final_models(candidate)
    elif inner is not None and hides_probabilities(model):
        yield from final_models(inner)
    else:
        yield model


def hides_probabilities(model: Any) -> bool:
    """Whether its class has a `predict_proba` that it does not offer, or not until it is fitted."""
    return hasattr(type(model), "predict_proba") and not hasattr(model, "predict_proba")
