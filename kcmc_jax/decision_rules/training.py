"""The training rows with their fits, from which a rule of any form is learned at any level."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kcmc_jax.analysis.estimands import Functional, Policy, check_logged
from kcmc_jax.analysis.estimation.arm_scores import ArmScores
from kcmc_jax.analysis.estimation.basis import constant_basis, given_basis
from kcmc_jax.analysis.estimation.scores import ESTIMATORS
from kcmc_jax.analysis.nuisance.fits import FitRequest, FitStore
from kcmc_jax.analysis.nuisance.nuisances import Repeat
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.decision_rules.costs import Costs, chances_of
from kcmc_jax.decision_rules.dose_grid import DoseGrid
from kcmc_jax.decision_rules.gains import Gains
from kcmc_jax.decision_rules.unreached import Unreached
from kcmc_jax.intake import Data
from kcmc_jax.learners.base import ignore_progress
from kcmc_jax.models import Model


@dataclass(frozen=True, kw_only=True)
class Trained:
    """What a search or an ascent found."""

    policy: Policy
    history: np.ndarray  # the training bound at each step, in the outcome's unit
    failure: str | None  # why a solve did not converge
    notes: tuple[str, ...] = ()
    record: dict[str, int]  # what it adds to the policy's settings


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What makes one policy better than another."""

    baseline: Policy | None
    direction: int  # 1 if a higher outcome is better, and −1 if a lower one is
    costs: Costs | None

    @property
    def cap(self) -> float | None:
        return None if self.costs is None else self.costs.cap

    @property
    def is_net(self) -> bool:
        """Whether the costs are set against the outcome."""
        return self.costs is not None and self.costs.cap is None

    def affords_baseline(self, sample: Sample) -> bool:
        return (
            self.baseline is None or self.costs is None or self.costs.allows(self.baseline, sample)
        )


class Scored(NamedTuple):
    """The gains at one level of a box, in the outcome's unit and before any costs."""

    scores: Gains
    predicted: Gains  # by the outcome model alone: far less noisy, but only as right as it is
    failure: str | None  # why a solve did not converge


@dataclass(frozen=True, kw_only=True)
class Training:
    """All that the rules at different levels share."""

    sample: Sample
    goal: Goal
    settings: Settings
    fit: Repeat
    propensity: np.ndarray | None  # (n, K), if it is known for every arm
    propensity_taken: np.ndarray  # of the action taken, before any balancing or dropout
    grid: DoseGrid | None  # for a continuous action
    features: np.ndarray  # (n, k) the user's
    in_use: Functional | None  # the baseline's
    unreached: Unreached

    @classmethod
    def prepare(cls, sample: Sample, goal: Goal, settings: Settings) -> Self:
        """Fit the propensity and the outcome, on these rows alone."""
        data = sample.data
        fits = FitStore().fits_for(sample, settings, repeats=1)
        basis = constant_basis(data, np.ones(len(data)))
        transformers = settings.transformers or []
        features = given_basis(basis, data, transformers, settings.seed, fits.features).fixed
        request = FitRequest(
            # Learning always uses the outcome's predictions, whatever the user's features.
            settings=replace(settings, features=None),
            arms=np.ones(data.arm_count, bool),
            flexible=ESTIMATORS[settings.estimator].doubly_robust,
            tick=ignore_progress,
        )
        nuisances = fits.nuisances(sample, request).for_any_rows()
        in_use = None
        if goal.baseline is not None:
            (in_use,) = goal.baseline._functionals(sample)
            check_logged(goal.baseline, (in_use,), sample)
        grid = None
        if nuisances.outcome.at_doses is not None:
            grid = DoseGrid.predict(data, nuisances.outcome.at_doses)
        (fit,) = nuisances.settled(None if in_use is None else in_use.doses).repeats
        propensity = nuisances.weighting.fitted.by_arm
        return cls(
            sample=sample.after(nuisances.outcome),
            goal=goal,
            settings=settings,
            fit=fit,
            propensity=propensity,
            propensity_taken=nuisances.weighting.propensities.taken,
            grid=grid,
            features=features,
            in_use=in_use,
            unreached=Unreached.among(sample, nuisances.splits.design, propensity),
        )

    @property
    def data(self) -> Data:
        return self.sample.data

    @cached_property
    def mass(self) -> np.ndarray:
        """Each row's share of the population."""
        weight = self.data.weight * self.sample.population.weight
        return weight / weight.sum()

    @cached_property
    def costs(self) -> np.ndarray:
        """(n, K + 1) the cost of each arm, and of keeping current practice."""
        if self.goal.costs is None:
            return np.zeros((len(self.data), self.data.arm_count + 1))
        return self.goal.costs.by_action(self.sample)

    @cached_property
    def baseline_chances(self) -> np.ndarray:
        if self.goal.baseline is None:
            return np.zeros_like(self.costs)
        return chances_of(self.goal.baseline, self.sample)

    def scored(self, model: Model) -> Scored:
        """The gains under a box."""
        direction = self.goal.direction
        solver = self.settings.solver
        arms = ArmScores.of(self.sample, self.fit, self.propensity, self.features, solver)
        worst = arms.bounds(model, direction, np.ones(self.data.arm_count, bool))
        best = arms.bounds(model, -direction, self.baseline_chances[:, :-1].max(axis=0) > 0)
        return Scored(
            scores=self._gains(worst.scores, best.scores),
            predicted=self._gains(worst.predicted, best.predicted),
            failure=worst.failure or best.failure,
        )

    @cached_property
    def unconfounded(self) -> Gains:
        """The gains that the outcome model predicts. A divergence has no worst case for one row."""
        outcome = self.sample.outcome
        means = outcome.center + outcome.scale * self.fit.predictions.mean
        return self._gains(means, means)

    def _gains(self, worst: np.ndarray, best: np.ndarray) -> Gains:
        """From each arm's least and most favourable outcome, of shape (n, K)."""
        outcome = self.sample.outcome
        direction = self.goal.direction

        def side(values: np.ndarray, extreme: float) -> np.ndarray:
            by_arm = np.where(self.unreached.cells, extreme, values)
            return direction * np.column_stack([by_arm, outcome.pseudo_values()])

        least, most = outcome.range[::direction]
        return Gains(side(worst, least), side(best, most), self.baseline_chances)
