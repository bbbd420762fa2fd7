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

from kcmc_jax.analysis.estimands import Functional, Policy, check_logged
from kcmc_jax.analysis.estimation.basis import constant_basis, given_basis
from kcmc_jax.analysis.estimation.scores import ESTIMATORS, balancing_quantile
from kcmc_jax.analysis.nuisance.fits import FitRequest, FitStore
from kcmc_jax.analysis.outcomes import Predictions
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.decision_rules.dose_grid import DoseGrid
from kcmc_jax.decision_rules.network_policy import NetworkPolicy, blank_network, network_of
from kcmc_jax.decision_rules.warm_start import arm_chances, imitating
from kcmc_jax.features import build_basis
from kcmc_jax.intake import Data
from kcmc_jax.learners.base import ignore_progress
from kcmc_jax.maximin.ascent import Ascent
from kcmc_jax.maximin.objective import Objective, Parameters
from kcmc_jax.maximin.policies import ParametricPolicy
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, first_failure
from kcmc_jax.tables.encoder import Encoder


@dataclass(frozen=True, kw_only=True)
class Trained:
    """What an ascent found."""

    policy: NetworkPolicy
    history: np.ndarray  # the training bound at each step, in the outcome's unit
    failure: str | None  # why a solve did not converge


@dataclass(frozen=True, kw_only=True)
class Training:
    """All that the ascents at different levels share. Outcomes are in standard units."""

    sample: Sample
    logging_prob: np.ndarray
    predictions: Predictions
    grid: DoseGrid | None  # for a continuous action
    features: np.ndarray  # (n, k) the user's
    baseline: Functional | None
    direction: int  # 1 if a higher outcome is better, and −1 if a lower one is

    @classmethod
    def prepare(
        cls, sample: Sample, baseline: Policy | None, direction: int, settings: Settings
    ) -> Self:
        """Fit the propensity and the outcome, on these rows alone."""
        data = sample.data
        fits = FitStore().fits_for(sample, settings, repeats=1)
        basis = constant_basis(data, np.ones(len(data)))
        transformers = settings.transformers or []
        features = given_basis(basis, data, transformers, settings.seed, fits.features).fixed
        request = FitRequest(
            # The ascent always uses the outcome's predictions, whatever the user's features.
            settings=replace(settings, features=None),
            arms=np.ones(data.arm_count, bool),
            flexible=ESTIMATORS[settings.estimator].doubly_robust,
            tick=ignore_progress,
        )
        nuisances = fits.nuisances(sample, request).for_any_rows()
        in_use = None
        if baseline is not None:
            (in_use,) = baseline._functionals(sample)
            check_logged(baseline, (in_use,), sample)
        grid = None
        if nuisances.outcome.at_doses is not None:
            grid = DoseGrid.predict(data, nuisances.outcome.at_doses)
        (fit,) = nuisances.settled(None if in_use is None else in_use.doses).repeats
        return cls(
            sample=sample.after(nuisances.outcome),
            logging_prob=fit.logging_prob,
            predictions=fit.predictions,
            grid=grid,
            features=features,
            baseline=in_use,
            direction=direction,
        )

    @property
    def data(self) -> Data:
        return self.sample.data

    def fit(
        self, model: Model, encoder: Encoder, hidden: Any, std: Any, seed: int, ascent: Ascent
    ) -> Trained:
        """Climb the lower bound at one level."""
        data = self.data
        problem = self._problem(model)
        x = encoder.transform(data.table)
        arms = data.labels
        # A continuous action is learned in standard units, so that one learning rate suits all.
        origin, unit = (0.0, 1.0) if arms else (data.action.mean(), data.action.std())
        action = (data.action - origin) / unit
        first = blank_network(x.shape[1], arms, std and std / unit, hidden, seed)
        if arms and len(hidden):
            expected = self.direction * self.predictions.mean
            first = imitating(first, x, expected, data.weight * self.sample.population.weight)
        start = Parameters.split(first)

        counted = self.sample.population.members & self.sample.usable

        def target_fn(network: ParametricPolicy) -> Array:
            return network.prob(x, action) * counted / unit

        predicted = self._predicted_value(x, origin, unit, std)
        penalty = self._support_penalty(problem, target_fn)

        def known_fn(network: ParametricPolicy) -> Array:
            return self.direction * predicted(network) + (0 if arms else penalty(network))

        relative = self.baseline is not None
        objective = Objective.build(problem, target_fn, start, True, relative, known_fn)
        learned = ascent.run([objective], model, start)

        network = jax.tree.map(np.array, learned.params)
        if arms is None:
            weights = (*network.weights[:-1], unit * network.weights[-1])
            biases = (*network.biases[:-1], origin + unit * network.biases[-1])
            network = network_of(weights, biases, None, std)
        outcome = self.sample.outcome
        history = (
            outcome.scale * np.array(learned.history) / data.mean(self.sample.population.weight)
        )
        if not relative:
            history += self.direction * outcome.center
        policy = NetworkPolicy(encoder, arms, network)
        return Trained(policy=policy, history=history, failure=first_failure(learned.status))

    def _problem(self, model: Model) -> Problem:
        """The residual outcome, the policy in use, and a basis that lacks the factor π/p."""
        data = self.data
        p = self.logging_prob
        rows = np.arange(len(self.data))
        residual = self.sample.outcome.standard - data.at_action(self.predictions.mean)
        predicted = self.predictions.features(rows, data.arm, balancing_quantile(model, p))
        basis = build_basis(np.column_stack([predicted, self.features]), data.arm, p, p)
        in_use = np.zeros(len(data)) if self.baseline is None else self.baseline.target
        members = self.sample.population.members
        weight = data.weight * np.where(members, self.sample.outcome.known_weight, 1)
        return Problem(self.direction * residual, p, in_use, basis, weight)

    def _predicted_value(
        self, x: np.ndarray, origin: float, unit: float, std: Any
    ) -> Callable[[ParametricPolicy], Array]:
        """The mean of Σₜ (π − π₀)·prediction. A network's doses have this origin and unit."""
        data = self.data
        expected = self.predictions.mean
        mass = data.weight * self.sample.population.weight / len(data)
        in_use = 0.0
        if self.baseline is not None:
            in_use = mass @ data.over_actions(self.baseline.by_arm * expected)
        if self.grid is not None:
            of_mean = self.grid.smoothed(std)
            return lambda network: mass @ of_mean(origin + unit * network.predict(x)) - in_use
        return lambda network: mass @ jnp.sum(arm_chances(network, x) * expected, axis=1) - in_use

    def _support_penalty(
        self, problem: Problem, target_fn: Callable[[ParametricPolicy], Array]
    ) -> Callable[[ParametricPolicy], Array]:
        """Value the mass of π that the weights miss, or invent, at the worst residual.

        Otherwise a policy could flee to actions that were never logged, where nothing is lost.
        """
        members = jnp.asarray(self.sample.population.members)

        def penalty(network: ParametricPolicy) -> Array:
            excess = problem.mass @ (target_fn(network) / problem.logging_prob - members)
            return -jnp.maximum(excess * problem.outcome.max(), excess * problem.outcome.min())

        return penalty
