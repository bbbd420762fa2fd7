"""The objective of `learn`, and its ascent on the training rows.

Plain inverse weighting would reward a policy for seeking out rows of small p, and its choice would
change when a constant is added to the outcome. So the weights carry only what a prediction of the
outcome leaves, and the value of the prediction itself, which no confounding can move, is added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kcmc_jax.analysis.arms import Arms
from kcmc_jax.analysis.basis import constant_basis, given_basis
from kcmc_jax.analysis.crossfit import make_folds
from kcmc_jax.analysis.encoder import Encoder
from kcmc_jax.analysis.estimand import read_estimand
from kcmc_jax.analysis.estimators import balancing_quantile
from kcmc_jax.analysis.learning.rule import Rule, blank_network, network_of
from kcmc_jax.analysis.outcome import Predictions, predict_outcome, standard_unit
from kcmc_jax.analysis.policies import Policy
from kcmc_jax.analysis.propensity import read_logging
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.study import Study
from kcmc_jax.features import build_basis
from kcmc_jax.learning.ascent import Ascent
from kcmc_jax.learning.objective import Objective, Parameters
from kcmc_jax.learning.policies import Network
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, first_failure


@dataclass(frozen=True)
class Training:
    """All that the ascents at different levels share. Outcomes are in standard units."""

    study: Study
    logging_prob: np.ndarray
    predictions: Predictions
    expected: np.ndarray  # (n, K) the prediction under each arm; (n, 1) if the action is continuous
    features: np.ndarray  # (n, k) the user's
    baseline: tuple[np.ndarray, np.ndarray] | None  # π₀ at the action taken, and at every arm

    @classmethod
    def prepare(cls, study: Study, baseline: Policy | None, settings: Settings) -> Self:
        """Fit the propensity and the outcome, on these rows alone."""
        fold = make_folds(study, settings.folds, settings.seed)
        basis = constant_basis(study, np.ones(len(study)))
        features = given_basis(basis, study, settings.transformers or [], settings.seed).fixed
        p = read_logging(study, settings).taken

        def predict(study: Study) -> Predictions:
            used = np.ones(len(study.arms) if study.arms else 1, bool)
            model, seed = settings.outcome_model, settings.seed
            return predict_outcome(study, used, fold, model, seed, lambda: None)

        predictions = predict(study)
        expected = predictions.mean
        if study.arms is None:
            # A prediction that ignores the action has the same value under every policy.
            one_arm = replace(study, arms=Arms((study.treatment_name,)), action=study.arm)
            expected = predict(one_arm).mean
            features = np.column_stack([features, expected])
        estimand = None if baseline is None else read_estimand(study, baseline)
        in_use = None if estimand is None else (estimand.target, estimand.by_arm)
        return cls(study, p, predictions, expected, features, in_use)

    def fit(
        self, model: Model, encoder: Encoder, hidden: Any, std: Any, seed: int, ascent: Ascent
    ) -> tuple[Rule, np.ndarray, str | None]:
        """Climb at one level: the rule, its history in the outcome's unit, and any failure."""
        study, problem = self.study, self._problem(model)
        x, arms = encoder.transform(study.table), study.arms.labels if study.arms else None
        # A continuous action is learned in standard units, so that one learning rate suits all.
        origin, unit = (0.0, 1.0) if arms else (study.action.mean(), study.action.std())
        action = (study.action - origin) / unit
        start = Parameters.split(blank_network(x.shape[1], arms, std and std / unit, hidden, seed))

        def target_fn(network: Network) -> Array:
            return network.prob(x, action) * study.subgroup / unit

        known_fn = self._predicted_value(x) if arms else self._support_penalty(problem, target_fn)
        relative = self.baseline is not None
        objective = Objective.build(problem, target_fn, start, True, relative, known_fn)
        learned = ascent.run([objective], model, start)

        network = jax.tree.map(np.array, learned.params)
        if arms is None:
            weights = (*network.weights[:-1], unit * network.weights[-1])
            biases = (*network.biases[:-1], origin + unit * network.biases[-1])
            network = network_of(weights, biases, None, std)
        center, scale = standard_unit(study)
        history = scale * np.array(learned.history) / study.mean(study.subgroup)
        history += 0.0 if relative else center + scale * self._common_value()
        return Rule(encoder, arms, network), history, first_failure(learned.status)

    def _problem(self, model: Model) -> Problem:
        """The residual outcome, the policy in use, and a basis that lacks the factor π/p."""
        study, p, rows = self.study, self.logging_prob, np.arange(len(self.study))
        center, scale = standard_unit(study)
        residual = (study.outcome - center) / scale - self.expected[rows, study.arm]
        predicted = self.predictions.features(rows, study.arm, balancing_quantile(model, p))
        basis = build_basis(np.column_stack([predicted, self.features]), study.arm, p, p)
        in_use = np.zeros(len(study)) if self.baseline is None else self.baseline[0]
        return Problem(residual, p, in_use, basis, study.weight)

    def _predicted_value(self, x: np.ndarray) -> Callable[[Network], Array]:
        """The mean of Σₜ (π − π₀)·prediction."""
        study = self.study
        worth = self.expected * (study.weight * study.subgroup / len(study))[:, None]
        in_use = 0.0 if self.baseline is None else self.baseline[1]

        def value(network: Network) -> Array:
            chances = network.predict(x)
            by_arm = jnp.stack([1 - chances, chances], axis=1) if chances.ndim == 1 else chances
            return jnp.sum((by_arm - in_use) * worth)

        return value

    def _support_penalty(
        self, problem: Problem, target_fn: Callable[[Network], Array]
    ) -> Callable[[Network], Array]:
        """Value the mass of π that the weights miss, or invent, at the worst residual.

        Otherwise a policy could flee to actions that were never logged, where nothing is lost.
        """
        members = jnp.asarray(self.study.subgroup)

        def penalty(network: Network) -> Array:
            excess = problem.mass @ (target_fn(network) / problem.logging_prob - members)
            return -jnp.maximum(excess * problem.outcome.max(), excess * problem.outcome.min())

        return penalty

    def _common_value(self) -> float:
        """The part of every policy's value that the objective leaves out."""
        study = self.study
        if study.arms is not None:
            return 0.0
        return study.mean(study.subgroup * self.expected[:, 0]) / study.mean(study.subgroup)
