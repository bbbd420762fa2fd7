"""The stage that fits the nuisance functions. It knows nothing of the estimand."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.crossfit import weighting
from kcmc_jax.analysis.nuisance.folds import Folds
from kcmc_jax.analysis.nuisance.outcome import Predictions, predict_outcome
from kcmc_jax.analysis.nuisance.propensity import (
    Propensities,
    clipped,
    fit_propensities,
    given_propensities,
)
from kcmc_jax.analysis.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Nuisances:
    """All that is fitted to the data on one split, whatever the sensitivity model."""

    data: Data
    folds: Folds
    propensities: Propensities
    predictions: Predictions | None
    notes: tuple[str, ...]


def fit_nuisances(
    data: Data,
    folds: Folds,
    settings: Settings,
    *,
    cross_fit: bool,
    arms: np.ndarray | None,
    tick: Callable[[], Any] = lambda: None,
) -> Nuisances:
    """Fit the propensity unless it was given, and the outcome under the marked `arms`, if any."""
    propensities = given_propensities(data) or fit_propensities(data, folds, cross_fit)
    propensities = clipped(data, propensities, settings.clip)
    tick()
    predictions = None
    if arms is not None:
        predictions = predict_outcome(data, arms, folds, settings.outcome_model, tick)
    return Nuisances(
        data=data,
        folds=folds,
        propensities=propensities,
        predictions=predictions,
        notes=(*propensities.notes, *_unweighted_fits(data, settings)),
    )


def _unweighted_fits(data: Data, settings: Settings) -> Iterator[str]:
    models = {"propensity": data.propensity_model, "outcome_model": settings.outcome_model}
    for name, model in models.items():
        if model is not None and np.ptp(data.weight) and not weighting(model, data.weight):
            yield f"{name} was fitted without sample_weight, which its fit does not take."


@contextmanager
def fitting_context() -> Iterator[None]:
    """Compute in float64, with one OpenMP thread, and restore both settings afterwards."""
    import sklearn.ensemble  # noqa: F401 (only a library that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    # Small trees gain nothing from OpenMP, and lose tenfold to it on a machine that is busy.
    with jax.enable_x64(True), threadpool_limits(1, "openmp"):
        yield
