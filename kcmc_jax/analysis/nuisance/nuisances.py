"""The nuisance functions as one question uses them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kcmc_jax.analysis.nuisance.balancing import Balancer
from kcmc_jax.analysis.nuisance.misfit import Misfit
from kcmc_jax.analysis.nuisance.neighbors import LocalErrors
from kcmc_jax.analysis.nuisance.treatment import TreatmentFit
from kcmc_jax.analysis.nuisance.weighting import Weighting
from kcmc_jax.analysis.outcomes import OutcomeFit, Predictions
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.learners import DefaultLearner, Folds, Learner, Splits


@dataclass(frozen=True, kw_only=True)
class Repeat:
    """The nuisance functions on one split of the rows, as an estimator uses them."""

    position: int  # among the repeats
    folds: Folds
    logging_prob: np.ndarray  # of the action taken, after any balancing and clipping
    predictions: Predictions
    chances: np.ndarray | None  # as a `Weighting` has them


@dataclass(frozen=True, kw_only=True)
class Nuisances:
    """Two fits that other questions may share, this one's weights, and two checks of the fits."""

    splits: Splits
    treatment: TreatmentFit
    outcome: OutcomeFit
    weighting: Weighting
    misfit: Misfit | None
    local_errors: LocalErrors | None
    notes: tuple[str, ...]
    has_users_fit: bool  # whether a user's outcome model made predictions, for its arms alone

    @property
    def repeats(self) -> list[Repeat]:
        parts = zip(self.splits.repeats, self.weighting.used, self.outcome.predictions, strict=True)
        chances = self.weighting.chances
        return [
            Repeat(position=position, folds=folds, logging_prob=p, predictions=x, chances=chances)
            for position, (folds, p, x) in enumerate(parts)
        ]

    @property
    def learners(self) -> dict[str, tuple[Learner, ...]]:
        """The fits that were tried, for each function that has any."""
        tried = {
            "propensity": self.treatment.learners,
            "dropout": self.weighting.dropout_learners,
            **self.outcome.learners,
        }
        return {name: learners for name, learners in tried.items() if learners}

    def settled(self, doses: np.ndarray | None) -> Self:
        """The same without the fitted models, after they have predicted at any doses (n, Q)."""
        outcome = self.outcome
        if doses is not None and outcome.at_doses is not None:
            further = outcome.at_doses(np.arange(len(doses)), doses)
            pairs = zip(outcome.predictions, further, strict=True)
            outcome = replace(outcome, predictions=[own.beside(other) for own, other in pairs])
        return replace(self, outcome=outcome.without_models())

    def serving(self, sample: Sample, uses: np.ndarray) -> Self:
        """The same with weights that suit an estimand which `uses` each arm (n, K) so much."""
        codes = np.where(sample.population.members, 0, -1)
        return replace(self, weighting=self.weighting.serving(self._balancer(sample), uses, codes))

    def in_groups(self, sample: Sample, uses: np.ndarray, codes: np.ndarray) -> Self:
        """The same with each group 0, 1, ... weighted as if it alone were the population."""
        balancer = self._balancer(sample)
        weighting = self.weighting.in_groups(balancer, codes).serving(balancer, uses, codes)
        return replace(self, weighting=weighting)

    def for_arms(self, sample: Sample, arms: np.ndarray) -> Self:
        """The same with weights for giving any one of the marked arms to the whole population."""
        codes = np.where(sample.population.members, 0, -1)
        weighting = replace(self.weighting, arms=arms).in_groups(self._balancer(sample), codes)
        return replace(self, weighting=weighting)

    def for_any_rows(self) -> Self:
        """The same with weights that suit rows which are picked later, as by a learned rule."""
        return replace(self, weighting=replace(self.weighting, used=self.weighting.for_any_rows))

    def _balancer(self, sample: Sample) -> Balancer:
        learner = DefaultLearner.on(sample.data, sample.data.covariates, self.splits)
        return Balancer(sample, learner, self.treatment, self.outcome)
