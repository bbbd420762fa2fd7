"""The stage that fits the nuisance functions. It knows nothing of the estimand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.nuisance.balancing import balance_arm, balancing_columns
from kcmc_jax.analysis.nuisance.density import Density
from kcmc_jax.analysis.nuisance.dropout import and_observed, fit_response
from kcmc_jax.analysis.nuisance.folds import Folds, check_arms_spread
from kcmc_jax.analysis.nuisance.groups import numbered_groups
from kcmc_jax.analysis.nuisance.learner.stack import QUICK_FIT, Learner
from kcmc_jax.analysis.nuisance.misfit import Misfit, find_misfit
from kcmc_jax.analysis.nuisance.neighbors import LocalErrors, local_errors
from kcmc_jax.analysis.nuisance.outcome import AtDoses, OutcomeFit, Predictions, fit_outcome
from kcmc_jax.analysis.nuisance.propensity import (
    Propensities,
    PropensityFit,
    fit_propensities,
    modelled_arms,
)
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.analysis.nuisance.user_models import model_notes
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, MOST_SHARED_ROWS, parallel_map

_BALANCING = 0.3  # its time, as a share of that of one fit


@dataclass(frozen=True, kw_only=True)
class Repeat:
    """The nuisance functions on one split of the rows, as an estimator uses them."""

    folds: Folds
    logging_prob: np.ndarray  # of the action taken, after any balancing and clipping
    predictions: Predictions


@dataclass(frozen=True, kw_only=True)
class Nuisances:
    """All that is fitted to the data, whatever the estimand and the sensitivity model."""

    data: Data
    repeats: tuple[Repeat, ...]
    propensities: Propensities  # before any balancing, averaged over the repeats
    arms: np.ndarray  # which arms are used
    fitted: Propensities  # the same, of taking an arm and being observed
    source: str
    is_balanced: bool
    learners: dict[str, tuple[Learner, ...]]
    misfit: Misfit | None
    local_errors: LocalErrors | None
    parameters: tuple[float, float]  # the effective numbers in the propensity and the outcome
    learning_curve: float  # the outcome's held-out loss from half the rows, over the usual one
    notes: tuple[str, ...]
    is_default: bool  # whether the default learner fitted the propensity or the density
    density: Density | None  # of a dose, if it was fitted flexibly
    outcome_at: AtDoses | None  # the outcome's predictions at other doses

    def at_doses(self, doses: np.ndarray | None) -> Self:
        """The same with predictions at these doses (n, Q) too, and without the fitted models."""
        if doses is None or self.outcome_at is None:
            return self
        pairs = zip(self.repeats, self.outcome_at(np.arange(len(doses)), doses), strict=True)
        repeats = (replace(each, predictions=each.predictions.beside(x)) for each, x in pairs)
        return replace(self, repeats=tuple(repeats), outcome_at=None)


def fit_nuisances(
    data: Data,
    splits: Sequence[Folds],
    settings: Settings,
    *,
    doubly_robust: bool,
    arms: np.ndarray,
    tick: Callable[[float], Any] = lambda fits: None,
) -> Nuisances:
    """Fit the propensity unless it was given, and the outcome under the marked `arms` at least."""
    on_covariates = on_predictors = Regressions(data, data.covariates, splits, tick)
    if data.predictors is not data.covariates:
        on_predictors = Regressions(data, data.predictors, splits, tick)
    # Otherwise the outcome is predicted for the diagnostics alone, and a quick fit will do.
    is_needed, notes = doubly_robust or settings.transformers is None, []
    if not is_needed and settings.outcome_model is not None:
        notes.append("outcome_model is not used: it serves augmented and the default basis.")
    model = settings.outcome_model if is_needed else None
    fits: list[Callable[[], Any]] = [
        lambda: fit_propensities(on_covariates, doubly_robust, arms),
        lambda: fit_outcome(on_predictors, arms, model, thorough=is_needed),
    ]
    # A user's model stays on the caller's thread, whose settings it may depend on.
    is_ours = model is None and data.propensity_model is None
    propensity, outcome = parallel_map(
        lambda fit: fit(), fits, is_ours and len(data) <= MOST_SHARED_ROWS
    )
    if propensity.models:
        check_arms_spread(data, splits[0], arms)
    seen, learners = propensity.repeats, {"propensity": propensity.learners}
    if data.has_dropout:
        responses, learners["dropout"] = fit_response(on_covariates)
        seen = [and_observed(on_covariates, *pair) for pair in zip(seen, responses, strict=True)]
    chances = [_floored(data, each.taken, settings.clip) for each in seen]
    learners["outcome"] = outcome.regression.learners * is_needed
    of_arms, fitted = _mean_fit(propensity.repeats), _mean_fit(seen)
    unclipped = [each.taken for each in seen]
    if propensity.models:
        unclipped = _balanced(on_covariates, propensity, outcome, chances, arms)
        chances = [_floored(data, each, settings.clip) for each in unclipped]
    return Nuisances(
        data=data,
        repeats=tuple(
            Repeat(folds=folds, logging_prob=p, predictions=predictions)
            for folds, p, predictions in zip(splits, chances, outcome.predictions, strict=True)
        ),
        propensities=replace(of_arms, taken=_floored(data, of_arms.taken, settings.clip)),
        fitted=replace(fitted, taken=_floored(data, fitted.taken, settings.clip)),
        arms=arms,
        parameters=(propensity.parameters, outcome.regression.parameters),
        source=propensity.source,
        is_balanced=bool(propensity.models),
        is_default=propensity.is_default,
        density=propensity.density,
        outcome_at=None if isinstance(data, DiscreteData) else outcome.at_doses,
        learners={name: found for name, found in learners.items() if found},
        learning_curve=outcome.regression.learning_curve,
        local_errors=_local_errors(on_predictors, propensity, outcome, arms)
        if doubly_robust
        else None,
        misfit=None if propensity.is_default else find_misfit(on_covariates, of_arms, arms),
        notes=(
            *notes,
            *_clip_notes(data, [fitted.taken, *unclipped], settings.clip),
            *_group_notes(data, on_covariates.clustered),
            *model_notes(data, replace(settings, outcome_model=model)),
        ),
    )


def expected_fits(data: Data, flexible: bool) -> float:
    """The work of `fit_nuisances`, where a default fit with trees counts as 1."""
    fits = 1 + QUICK_FIT * (not data.has_binary_outcome) + data.has_dropout
    if not flexible or data.logging_prob is not None or data.propensity_model is not None:
        return fits + QUICK_FIT
    if isinstance(data, DiscreteData):
        return fits + len(modelled_arms(data)) + _BALANCING
    return fits + 2 * (1 + QUICK_FIT)


def _floored(data: Data, taken: np.ndarray, floor: float | None) -> np.ndarray:
    """Raise the probabilities of the actions taken to `floor`; without one, refuse a 0."""
    if floor is not None:
        return np.maximum(taken, floor)
    data.table.refuse(
        ~(taken > 0),
        "The fitted propensity must be above 0 for the action that was taken",
        taken,
        "Use a smoother model, or set a floor such as clip=0.01.",
    )
    return taken


def _mean_fit(repeats: list[Propensities]) -> Propensities:
    first = repeats[0]
    if all(each is first or each.by_arm is first.by_arm is not None for each in repeats):
        return first
    by_arm = [each.by_arm for each in repeats if each.by_arm is not None]
    taken = np.mean([each.taken for each in repeats], axis=0)
    return Propensities(taken=taken, by_arm=np.mean(by_arm, axis=0) if by_arm else None)


def _balanced(
    regressions: Regressions,
    propensity: PropensityFit,
    outcome: OutcomeFit,
    chances: list[np.ndarray],
    arms: np.ndarray,
) -> list[np.ndarray]:
    data, balanced = regressions.data, [each.copy() for each in chances]
    y = (data.outcome - data.outcome_unit[0]) / data.outcome_unit[1]

    def balance(columns: np.ndarray, arm: int) -> None:
        inside = data.seen_in(arm)
        for taken, predictions in zip(balanced, outcome.predictions, strict=True):
            # The prediction itself holds what only trees or a user's model found.
            mean = predictions.mean[:, [arm]]
            noise = max(np.std((y - mean[:, 0])[inside]), 0.1)
            taken[inside] = balance_arm(data, arm, taken[inside], [columns, mean / noise])

    # Two arms share their model, and so their columns.
    for model, sharing in groupby(np.flatnonzero(arms).tolist(), propensity.models.__getitem__):
        columns = balancing_columns(regressions, outcome.regression.model, model)
        parallel_map(
            partial(balance, columns), sharing, FEWEST_SHARED_ROWS <= len(data) <= MOST_SHARED_ROWS
        )
    regressions.tick(_BALANCING)
    return balanced


def _local_errors(
    regressions: Regressions, propensity: PropensityFit, outcome: OutcomeFit, arms: np.ndarray
) -> LocalErrors | None:
    data, importance = regressions.data, outcome.regression.importance
    if importance is None or data.has_known_weights or not isinstance(data, DiscreteData):
        return None
    # Only what both fits depend on can confound, so those inputs come first.
    importance = importance * (propensity.importance + 0.01)
    return local_errors(regressions, outcome.predictions[0].mean, arms, importance)


def _clip_notes(data: Data, unclipped: list[np.ndarray], floor: float | None) -> Iterator[str]:
    if floor is not None:
        raised = np.sum(data.observed & (np.min(unclipped, axis=0) < floor))
        yield f"Clipped {raised:,} of {len(data):,} logging probabilities up to {floor:g}."


def _group_notes(data: Data, clustered: Data) -> Iterator[str]:
    if copies := data.cluster.max() - clustered.cluster.max():
        yield (
            f"{copies:,} rows repeat another exactly. They share its fold, but the standard errors "
            "count them as independent; pass cluster= if they are not."
        )
    for column in numbered_groups(data):
        name = data.encoder.names[data.encoder.owners[column]]
        yield (
            f"The numbers in {name!r} name groups within the clusters, so the default learners "
            "also read them as categories."
        )
