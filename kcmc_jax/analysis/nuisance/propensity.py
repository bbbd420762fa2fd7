"""The logging policy: the propensity of each arm or the density of a dose, as given or fitted."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_expit, softmax

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.nuisance import user_models
from kcmc_jax.analysis.nuisance.density import (
    Density,
    check_dose_varies,
    fit_density,
    fit_normal_density,
    linear_mean,
)
from kcmc_jax.analysis.nuisance.learner.ridge import Ridge
from kcmc_jax.analysis.nuisance.learner.stack import CrossFit, Learner
from kcmc_jax.analysis.nuisance.logistic import linear_logit
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.support.threads import parallel_map
from kcmc_jax.tables.table import describe_source

# An arm with fewer rows gets a linear fit alone, and among more arms none gets trees.
_FEWEST_FLEXIBLE_ROWS, _MOST_BOOSTED_ARMS = 25, 8


@dataclass(frozen=True, kw_only=True)
class Propensities:
    """How likely the logs were to take each action, on one split of the rows."""

    taken: np.ndarray  # (n,) the probability or density of the action taken
    by_arm: np.ndarray | None  # (n, K), where every arm's probability is known


@dataclass(frozen=True, kw_only=True)
class PropensityFit:
    """The propensities of each repeat, and where they come from."""

    repeats: list[Propensities]
    source: str
    learners: tuple[Learner, ...] = ()
    models: tuple[Ridge, ...] = ()  # the default learner's terms for each arm, if it was used
    parameters: float = 0.0  # their effective number, for one arm
    importance: np.ndarray | float = 1.0  # of each of its inputs
    density: Density | None = None  # the first repeat's, if that of a dose was fitted flexibly
    is_default: bool = False  # whether the default learner fitted it all


def fit_propensities(regressions: Regressions, flexible: bool, used: np.ndarray) -> PropensityFit:
    """Take what the user gave, or fit their model, or the default: if not `flexible`, a line."""
    data, splits = regressions.data, regressions.splits
    if data.logging_prob is not None:
        by_arm = data.propensity if isinstance(data, DiscreteData) else None
        given = Propensities(taken=data.logging_prob, by_arm=by_arm)
        return PropensityFit(repeats=[given] * len(splits), source="given")
    if not isinstance(data, DiscreteData):
        return _fit_doses(regressions, flexible)
    if data.covariates.shape[1] == 0:
        return _of_arms(data, [linear_logit(data)] * len(splits), "the arms' shares")
    if (model := data.propensity_model) is not None:
        chances = [user_models.predict_propensity(data, folds, used) for folds in splits]
        learner = Learner(str(describe_source(model)), _log_loss(data, chances), 1.0)
        return _of_arms(data, chances, user_models.describe_fit(model), learners=(learner,))
    if not flexible:
        return _of_arms(
            data, [linear_logit(data)] * len(splits), "logistic, in sample, unpenalised"
        )
    fits = parallel_map(partial(_fit_arm, regressions), modelled_arms(data))
    return _of_arms(
        data,
        [from_log_odds(data, [fit.predictors[k] for fit in fits]) for k in range(len(splits))],
        "a stack of learners, out of fold, then balanced",
        learners=_averaged(fits),
        is_default=True,
        models=tuple(fit.model for fit in fits) * (2 if len(fits) == 1 else 1),
        parameters=float(np.mean([fit.parameters for fit in fits])),
        importance=np.mean([fit.importance for fit in fits], axis=0),
    )


def _of_arms(
    data: DiscreteData, chances: list[np.ndarray], source: str, **record: Any
) -> PropensityFit:
    repeats = [Propensities(taken=data.at_action(x), by_arm=x) for x in chances]
    return PropensityFit(repeats=repeats, source=source, **record)


def modelled_arms(data: Data) -> list[int]:
    """The arms that are each fitted against the rest. Of two, that of the first row will do."""
    return list(range(data.arm_count)) if data.arm_count > 2 else [int(data.action[0])]


def from_log_odds(data: Data, log_odds: list[np.ndarray]) -> np.ndarray:
    """The (n, K) probabilities from the log odds (n, 1) of each of the `modelled_arms`."""
    if len(log_odds) == 1:
        log_odds = [log_odds[0] if arm == data.action[0] else -log_odds[0] for arm in (0, 1)]
    return softmax(log_expit(np.hstack(log_odds)), axis=1)


def is_flexible(data: Data, arm: int) -> bool:
    """Whether an arm, and the rest, have the rows for more than a linear fit."""
    rows = int(np.sum(data.action == arm))
    return min(rows, len(data) - rows) >= _FEWEST_FLEXIBLE_ROWS


def _fit_arm(regressions: Regressions, arm: int) -> CrossFit:
    data = regressions.data
    chosen, flexible = data.action == arm, is_flexible(data, arm)
    boost = flexible and data.arm_count <= _MOST_BOOSTED_ARMS
    return regressions.fit(regressions.task(chosen, binary=True), flexible=flexible, boost=boost)


def _averaged(fits: list[CrossFit]) -> tuple[Learner, ...]:
    """The learners of all arms as one list. An arm that did not try one counts with its last."""
    names = dict.fromkeys(learner.name for fit in fits for learner in fit.learners)
    learners = []
    for name in names:
        tried = [
            next((x for x in fit.learners if x.name == name), replace(fit.learners[-1], weight=0))
            for fit in fits
        ]
        loss, weight = np.mean([(x.loss, x.weight) for x in tried], axis=0).tolist()
        learners.append(Learner(name, loss, weight))
    return tuple(learners)


def _log_loss(data: DiscreteData, chances: list[np.ndarray]) -> float:
    taken = np.maximum([data.at_action(x) for x in chances], np.finfo(float).tiny)
    return data.mean(-np.log(taken).mean(axis=0))


def _fit_doses(regressions: Regressions, flexible: bool) -> PropensityFit:
    data = regressions.data
    if flexible and data.covariates.shape[1] < len(data) / 2:
        check_dose_varies(data, linear_mean(data))
    if not flexible:
        taken, source = fit_normal_density(data, regressions.splits[0])
        return PropensityFit(repeats=[Propensities(taken=taken, by_arm=None)], source=source)
    fit, source = fit_density(regressions), "a flexible density, out of fold"
    if data.propensity_model is not None:
        mean = user_models.describe_fit(data.propensity_model)
        source = f"a density of flexible spread and shape, with its mean from {mean}"
    return PropensityFit(
        repeats=[Propensities(taken=x, by_arm=None) for x in fit.taken],
        source=source,
        learners=fit.learners,
        density=fit.densities[0],
        parameters=fit.parameters,
        is_default=data.propensity_model is None,
    )
