"""Sample weights, handed down through pipelines, searches and ensembles to the models in them.

scikit-learn's metadata routing would do this too, but some models refuse to be fitted under it.
"""

import inspect
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from kcmc_jax.learners.users.inspection import is_frozen
from kcmc_jax.support.composites import candidates, choices, grid_name, grids, last_step


def weighting(fresh: Any, weight: np.ndarray) -> dict[str, np.ndarray]:
    """The argument that gives `fit` its sample weights; none if they are equal or not taken.

    It alters the model so that they reach its parts, and so must be given a copy.
    """
    if np.ptp(weight) == 0 or refusers(fresh):
        return {}
    _open_path(fresh)
    return {"sample_weight": weight}


def refusers(model: Any) -> list[str]:
    """The names of the parts that sample weights would have to reach, but that take none."""
    inner = list(candidates(model)) if grid_name(model) else _recipients(model)
    if inner is None:
        takes = _names_weights(model) or is_frozen(model)
        return [] if takes else [type(model).__name__]
    return list(dict.fromkeys(name for part in inner for name in refusers(part)))


def _recipients(model: Any) -> list[Any] | None:
    """The models to which its `fit` hands the weights on, or None if it uses them itself."""
    from sklearn import ensemble
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.feature_selection import RFE, RFECV

    if (step := last_step(model)) is not None:
        return [step[1]]
    if isinstance(model, ensemble.VotingClassifier | ensemble.VotingRegressor):
        return list(_members(model))
    if isinstance(model, ensemble.StackingClassifier | ensemble.StackingRegressor):
        return [x for x in (*_members(model), model.final_estimator) if x is not None]
    if isinstance(model, TransformedTargetRegressor):
        return [] if model.regressor is None else [model.regressor]
    if isinstance(model, RFE) and not isinstance(model, RFECV):
        return [model.estimator]
    return None


def _members(ensemble: Any) -> Iterator[Any]:
    return (member for _, member in ensemble.estimators if member != "drop")


def _open_path(model: Any) -> None:
    """Make the model, and each part that hands weights on, take them as `sample_weight`."""
    from sklearn.calibration import CalibratedClassifierCV

    if isinstance(model, CalibratedClassifierCV) and not refusers(model.estimator):
        _open_path(model.estimator)
    inner = _searched(model) if grid_name(model) else _recipients(model)
    if inner is None:
        return
    for part in inner:
        _open_path(part)
    if not _names_weights(model):
        model.__class__ = _taking_weights(model.__class__)


def _searched(search: Any) -> list[Any]:
    listed = (x for grid in grids(search) for values in grid.values() for x in choices(values))
    return [search.estimator, *(x for x in listed if hasattr(x, "fit"))]


@cache
def _taking_weights(kind: Any) -> type:
    """A subclass whose `fit` names `sample_weight`, and has the same parameters for a search.

    An ensemble gives every member the weights by that name, which a pipeline refuses. A search
    weights its scores only under that name, and a calibration looks for it in the signature.
    """

    def fit(self: Any, x: Any, y: Any = None, sample_weight: Any = None, **others: Any) -> Any:
        if sample_weight is not None:
            step = last_step(self)
            prefix = "" if step is None else f"{step[0]}__"
            others[f"{prefix}sample_weight"] = sample_weight
        return kind.fit(self, x, y, **others)

    def score(self: Any, x: Any, y: Any = None, sample_weight: Any = None) -> Any:
        if sample_weight is None or not _scores_by_weight(self):
            return kind.score(self, x, y)
        if grid_name(self):  # a search's own score takes no weights, but its scorer does
            scorer = self.scorer_[self.refit] if self.multimetric_ else self.scorer_
            return scorer(self.best_estimator_, x, y, sample_weight=sample_weight)
        return kind.score(self, x, y, sample_weight=sample_weight)

    return type(kind.__name__, (kind,), {"fit": fit, "score": score})


def _scores_by_weight(model: Any) -> bool:
    """Whether the `score` at the end of a fitted pipeline takes weights; CatBoost's does not."""
    if (step := last_step(model)) is not None:
        return _scores_by_weight(step[1])
    if grid_name(model):
        return model.scoring is not None or _scores_by_weight(model.best_estimator_)
    return "sample_weight" in inspect.signature(model.score).parameters


def _names_weights(model: Any) -> bool:
    from sklearn.utils.validation import has_fit_parameter

    return hasattr(model, "fit") and has_fit_parameter(model, "sample_weight")
