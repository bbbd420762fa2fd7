"""One fit of a user's model, which changes neither the model nor any global state."""

import copy
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from kcmc_jax.learners.users.inputs import ModelInputs
from kcmc_jax.learners.users.inspection import is_frozen, parts
from kcmc_jax.learners.users.sample_weights import weighting
from kcmc_jax.support.composites import parameters
from kcmc_jax.support.estimators import unwrap
from kcmc_jax.support.threads import SCIKIT_LEARN, own_threads

Result = TypeVar("Result")


class NoProbabilitiesError(ValueError):
    """A model lacks `predict_proba` where nothing else will do, whatever columns it is given."""

    @classmethod
    def of(cls, argument: str, model: Any) -> Self:
        return cls(f"{argument} must be a classifier with predict_proba, not {model!r}.")


@dataclass(frozen=True)
class UserModel:
    """A model, the argument that it was passed as, and the columns that it is given."""

    argument: str
    model: Any
    inputs: ModelInputs

    def fit(
        self,
        rows: np.ndarray,
        target: np.ndarray | None,
        weight: np.ndarray,
        seed: int,
        adjust: Callable[[Any], None] | None = None,
    ) -> Any:
        """A copy, adjusted and then fitted on these rows, or the model itself if it is frozen."""
        if is_frozen(self.model):
            return unwrap(self.model)
        fresh = fresh_copy(self.model, seed)
        if adjust is not None:
            adjust(fresh)
        given = () if target is None else (target,)
        weights = weighting(fresh, weight)
        fitted = fresh.fit(self.inputs.take(rows), *given, **weights)
        return fresh if fitted is None else fitted

    def run(self, work: Callable[[], Result]) -> Result:
        """Do work that calls the model, and if it fails, say what the model was given.

        The work runs under scikit-learn's default kind of output. Only a model that fails there
        gets the user's setting, which a fitted one may have been built under, and so tries first.
        """
        from sklearn import config_context, get_config

        outputs = list(dict.fromkeys(["default", get_config()["transform_output"]]))
        if any(map(is_frozen, parts(unwrap(self.model)))):
            outputs.reverse()
        # The package's own transformers stay on one thread, so that no result depends on a count.
        is_ours = type(unwrap(self.model)).__module__.startswith("kcmc_jax.")
        errors = []
        for output in outputs:
            try:
                with (
                    SCIKIT_LEARN,
                    nullcontext() if is_ours else own_threads(),
                    config_context(transform_output=output, enable_metadata_routing=False),
                ):
                    return work()
            except (MemoryError, Warning, NoProbabilitiesError):
                raise
            except Exception as error:
                errors.append(error)
        advice = "" if self.inputs.is_raw else " For your own columns, pass RawColumns(model)."
        raise ValueError(
            f"{self.argument} failed. It was given {self.inputs.description}.{advice} Its error "
            f"was {type(errors[0]).__name__}: {errors[0]}"
        ) from errors[0]


def fresh_copy(model: Any, seed: int) -> Any:
    """An unfitted copy that takes its randomness from `seed`, except where it has its own."""
    from sklearn.base import clone

    try:
        fresh = clone(unwrap(model), safe=False)
    except RuntimeError:  # CatBoost copies its list of cat_features, which `clone` forbids
        fresh = copy.deepcopy(unwrap(model))
    for part in parts(fresh):
        if is_frozen(part) or isinstance(part, type):
            continue
        if parameters(part).get("random_state", seed) is None:
            part.set_params(random_state=int(seed))
        elif not parameters(part) and getattr(part, "random_state", seed) is None:
            with suppress(AttributeError):  # a splitter, such as KFold(shuffle=True)
                part.random_state = int(seed)
    return fresh
