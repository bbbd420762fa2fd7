"""The scores of each arm's bound, from which any policy's bound is a weighted sum.

Under a box the worst case is separate for each arm and x. So whichever rows a policy gives an arm,
the mean of that arm's scores on those rows is a valid bound.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kcmc_jax.analysis.estimands import Functional
from kcmc_jax.analysis.estimation.basis import constant_basis, predicted_basis
from kcmc_jax.analysis.estimation.censored_scores import CensoredAugmented
from kcmc_jax.analysis.estimation.scores import Augmented, Scores, balancing_quantile
from kcmc_jax.analysis.nuisance.nuisances import Repeat
from kcmc_jax.analysis.outcomes import Censored
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import Model
from kcmc_jax.solvers import Solver
from kcmc_jax.support.least_squares import weighted_gram
from kcmc_jax.support.threads import parallel_map


@dataclass(frozen=True)
class ArmBounds:
    """One side's bound on each arm's outcome, in its own unit. The arrays are (n, K)."""

    scores: np.ndarray
    predicted: np.ndarray  # their mean at each x, as the outcome model has it
    failure: str | None  # why a solve did not converge


@dataclass(frozen=True)
class ArmScores:
    """The fits from which the arms' scores are computed, at any level of a box."""

    estimator: Augmented  # of the sum over the arms, which lends its basis to each
    propensity: np.ndarray | None  # (n, K), if it is known

    @classmethod
    def of(
        cls,
        sample: Sample,
        repeat: Repeat,
        propensity: np.ndarray | None,
        features: np.ndarray,
        solver: Solver,
    ) -> Self:
        """The basis holds the outcome's predictions, and then the user's `features`."""
        data = sample.data
        every_arm = Functional.of_arms(sample, np.ones(data.arm_count), data.arm_count)
        target = every_arm.target
        basis = predicted_basis(constant_basis(data, target), data, repeat.predictions, target)
        if basis.predictions is not None:
            width = basis.predictions.width + features.shape[1]
            basis = replace(basis, fixed=features, widths=np.full_like(basis.widths, width))
        kind = CensoredAugmented if isinstance(sample.outcome, Censored) else Augmented
        estimator = kind(
            sample=sample, functional=every_arm, repeat=repeat, basis=basis, solver=solver
        )
        return cls(estimator, propensity)

    def bounds(self, model: Model, sign: int, arms: np.ndarray) -> ArmBounds:
        """The lower bounds (sign 1) or the upper of the marked arms; 0 for the others."""
        sample = self.estimator.sample
        scores = np.zeros((len(sample), len(arms)))
        predicted = np.zeros_like(scores)

        def solve(arm: int) -> str | None:
            functional = Functional.of_arms(sample, 1.0 * (np.arange(len(arms)) == arm), 1)
            found = self.estimator.for_functional(sample, functional).score_bound(model, sign)
            scores[:, arm] = found.values
            predicted[:, arm] = self._predicted(found, arm, model)
            return found.failure

        failures = parallel_map(solve, np.flatnonzero(arms).tolist())
        return ArmBounds(scores, predicted, next(filter(None, failures), None))

    def _predicted(self, scores: Scores, arm: int, model: Model) -> np.ndarray:
        """The predicted outcome, plus a regression of what the worst case adds to it.

        Under `Tan` that addition is proportional to 1 − p, hence the products with the propensity.
        """
        assert scores.residual is not None
        sample = self.estimator.sample
        predictions = self.estimator.repeat.predictions
        p = self.estimator.logging_prob
        mean = sample.outcome.center + sample.outcome.scale * predictions.mean[:, arm]
        added = scores.values - scores.residual / p - mean
        features = predictions.features(np.arange(len(p)), arm, balancing_quantile(model, p))
        x = np.column_stack([np.ones(len(p)), features])
        if self.propensity is not None:
            x = np.hstack([x, x * self.propensity[:, [arm]]])
        weight = sample.design.weight * sample.population.members
        slopes = np.linalg.lstsq(weighted_gram(x, weight), (weight * added) @ x, rcond=1e-10)[0]
        return mean + x @ slopes
