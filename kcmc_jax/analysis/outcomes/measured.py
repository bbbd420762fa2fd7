"""An outcome that is one number on each row, such as a score, a cost, or 0 and 1."""

from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.analysis.outcomes.base import Outcome, OutcomeFit
from kcmc_jax.analysis.outcomes.predictions import Predictions
from kcmc_jax.intake import ContinuousData
from kcmc_jax.learners import CrossFit, CrossFitter, DefaultLearner, Target


@dataclass(frozen=True, kw_only=True, eq=False)
class Measured(Outcome):
    """It is predicted by its mean and its spread, or if it has two values, by their rate."""

    def fit(
        self, learner: CrossFitter, default: DefaultLearner, arms: np.ndarray, thorough: bool
    ) -> OutcomeFit:
        target = self._target(self.observed & default.data.off_spike, arms)
        means = learner.predict(target)
        spread = None
        if thorough and not self.is_binary:
            spread = _fit_spread(replace(default, boost=False), target, means)

        def at_doses(rows: np.ndarray, doses: np.ndarray) -> list[Predictions]:
            assert means.at_doses is not None
            spreads = None if spread is None else spread.at_doses(rows, doses)
            return self._predictions(means.at_doses(rows, doses), spreads)

        factor = 1.0 if self.is_binary else float(self.scale)
        learners = tuple(replace(x, loss=x.loss * factor * factor) for x in means.learners)
        return OutcomeFit(
            predictions=self._predictions(means.means, None if spread is None else spread.means),
            at_doses=at_doses if isinstance(default.data, ContinuousData) else None,
            regression=replace(means, learners=learners),
        )

    def _target(self, known: np.ndarray, arms: np.ndarray) -> Target:
        """The default learner sees the same numbers whatever the outcome's origin and unit."""
        target = Target(values=self.values, known=known, arms=arms)
        if self.is_binary:
            low, high = self.range
            return replace(target, binary=True, origin=low, unit=high - low)
        return replace(target, origin=self.center, unit=self.scale)

    def _predictions(
        self, means: list[np.ndarray], spreads: list[np.ndarray] | None
    ) -> list[Predictions]:
        if self.is_binary:
            low, high = self.range
            rates = [np.clip(mean, 0, 1) for mean in means]
            return [
                Predictions((low + (high - low) * rate - self.center) / self.scale, None, rate)
                for rate in rates
            ]
        if spreads is None:
            spreads = [np.zeros_like(mean) for mean in means]
        return [Predictions(*pair, None) for pair in zip(means, spreads, strict=True)]


@dataclass(frozen=True)
class _Spread:
    """The regression of the absolute residuals, fitted in units of their `typical` size."""

    fit: CrossFit
    typical: float

    @property
    def means(self) -> list[np.ndarray]:
        return [self.typical * x for x in self.fit.means]

    def at_doses(self, rows: np.ndarray, doses: np.ndarray) -> list[np.ndarray]:
        assert self.fit.at_doses is not None
        return [self.typical * x for x in self.fit.at_doses(rows, doses)]


def _fit_spread(learner: DefaultLearner, target: Target, means: CrossFit) -> _Spread:
    data = learner.data
    predicted = data.at_action(np.mean(means.means, axis=0))
    residual = np.abs(target.standardize(target.values) - predicted)
    typical = data.mean(residual * target.known) or 1.0
    sizes = Target(values=residual, known=target.known, unit=typical, arms=target.arms)
    return _Spread(learner.predict(sizes), typical)
