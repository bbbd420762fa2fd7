"""Pseudo-outcomes, whose weighted mean at a dose is a bound on the mean outcome under that dose.

With S the outcome as the worst case moves it and κ(t, x) = E[S | t, x], the pseudo-outcome is
S − κ(T, X) plus the mean of κ(T, ·) over all rows, and its weight is p(T)/p(T | X). This is the
doubly robust regression of Kennedy, Ma, McHugh and Small (2017), with the weight moved out of the
outcome, so that an error in the level of p does no harm. Values are in standard units.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from kcmc_jax.analysis.estimands import Functional
from kcmc_jax.analysis.estimation.augmentation import shift_slopes
from kcmc_jax.analysis.estimation.basis import constant_basis, default_basis, given_basis
from kcmc_jax.analysis.estimation.scores import Augmented, balancing_quantile
from kcmc_jax.analysis.nuisance.density import Density
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.outcomes import Predictions
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.intake import Data
from kcmc_jax.learners.local_polynomial import find_gaps
from kcmc_jax.learners.normal_scores import marginal_density
from kcmc_jax.models import Model
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.streams import Stream

# The mean of κ is taken at these quantiles of the dose, on at most so many rows, and interpolated.
_GRID_LEVELS = np.r_[0, ndtr(np.linspace(-3, 3, 41)), 1]
_MOST_AVERAGED = 100_000


@dataclass(frozen=True, kw_only=True)
class PseudoOutcome:
    """One side at one level."""

    values: np.ndarray  # (repeats, n)
    kappa: np.ndarray  # (averaged rows, grid) its mean over the repeats
    failure: str | None = None


@dataclass(frozen=True, kw_only=True)
class PseudoOutcomes:
    """What the pseudo-outcomes of all levels share."""

    sample: Sample
    estimators: list[Augmented]  # for each repeat, that of the logs' own mean outcome
    ratios: np.ndarray  # (repeats, n) p(T)/p(T | X), and 0 on rows that the curve does not use
    density: Density | None
    grid: np.ndarray
    averaged: np.ndarray  # the rows that κ is averaged over
    on_grid: list[Predictions]

    @classmethod
    def prepare(
        cls, sample: Sample, nuisances: Nuisances, settings: Settings, known: Memo[Any]
    ) -> Self:
        """`known` holds the features that have been computed on these rows."""
        data = sample.data
        members = sample.population.members
        used = sample.usable & members
        marginal = marginal_density(data, used) * used
        seen = data.action[used]
        grid = np.union1d(np.quantile(seen, _GRID_LEVELS), find_gaps(seen))
        order = Stream.AVERAGED_ROWS.generator(settings.seed).permutation(np.flatnonzero(members))
        averaged = np.sort(order[:_MOST_AVERAGED])
        assert nuisances.outcome.at_doses is not None
        return cls(
            sample=sample,
            estimators=_quantile_estimators(sample, nuisances, settings, known),
            ratios=np.array([marginal / each.logging_prob for each in nuisances.repeats]),
            density=nuisances.treatment.density,
            grid=grid,
            averaged=averaged,
            on_grid=nuisances.outcome.at_doses(averaged, np.tile(grid, (len(averaged), 1))),
        )

    @property
    def data(self) -> Data:
        return self.sample.data

    def at(self, model: Model | None, sign: int) -> PseudoOutcome:
        """One side under a model at a single level, or with no model the estimate."""
        values = []
        kappas = []
        failures = []
        for estimator, on_grid in zip(self.estimators, self.on_grid, strict=True):
            residual = self.sample.outcome.standard - estimator.repeat.predictions.mean[:, 0]
            kappa = on_grid.mean
            if model is not None:
                shift, failure = estimator.shift(model, sign)
                own, elsewhere = self._expected(shift, estimator, on_grid, model)
                residual = residual + sign * (shift - own)
                kappa = kappa + sign * elsewhere
                failures.append(failure)
            values.append(residual + self._mean_at_dose(kappa))
            kappas.append(kappa)
        failure = next(filter(None, failures), None)
        return PseudoOutcome(values=np.array(values), kappa=np.mean(kappas, 0), failure=failure)

    def imbalance(self) -> np.ndarray:
        """Each row's predicted outcome, less the mean prediction at its dose."""
        pairs = zip(self.estimators, self.on_grid, strict=True)
        return np.mean(
            [x.repeat.predictions.mean[:, 0] - self._mean_at_dose(at.mean) for x, at in pairs], 0
        )

    def averaging_errors(self, outcome: PseudoOutcome, dose: float) -> np.ndarray:
        """Each row's term in the error that the mean of κ has at a dose."""
        hats = [np.interp(dose, self.grid, hat) for hat in np.eye(len(self.grid))]
        kappa = outcome.kappa @ hats
        errors = np.zeros(len(self.data))
        errors[self.averaged] = self._mass * (kappa - self._mass @ kappa)
        return errors

    @property
    def _mass(self) -> np.ndarray:
        return self.data.weight[self.averaged] / self.data.weight[self.averaged].sum()

    def _mean_at_dose(self, kappa: np.ndarray) -> np.ndarray:
        return np.interp(self.data.action, self.grid, self._mass @ kappa)

    def _expected(
        self, shift: np.ndarray, estimator: Augmented, on_grid: Predictions, model: Model
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regression of the shift, at each row's own dose and on the grid."""
        data = self.data
        folds = estimator.repeat.folds
        own = estimator.repeat.predictions
        rows = np.flatnonzero(self.sample.usable)
        quantile = balancing_quantile(model, np.ones(1))
        x = own.features(rows, 0, quantile)
        weight = data.weight[rows]
        pooled = np.average(shift[rows], weights=weight)
        slopes = shift_slopes(x, shift[rows], pooled, weight, folds, rows)[folds.of_row]
        return (
            own.combine(slice(1), quantile, slopes)[:, 0],
            on_grid.combine(slice(None), quantile, slopes[self.averaged]),
        )


def _quantile_estimators(
    sample: Sample, nuisances: Nuisances, settings: Settings, known: Memo[Any]
) -> list[Augmented]:
    """With π/p = 1 the dual is a plain quantile regression, which serves all doses alike."""
    target = 1.0 * sample.usable
    functional = Functional(
        target=target, by_arm=target[:, None], masses=np.outer([1, 0], target), total=1.0
    )
    repeats = [replace(each, logging_prob=np.ones(len(sample))) for each in nuisances.repeats]
    basis = constant_basis(sample.data, target)
    if settings.transformers is None:
        basis = default_basis(basis, sample, repeats[0], target, known)
    else:
        basis = given_basis(basis, sample.data, settings.transformers, settings.seed, known)
    return [
        Augmented(
            sample=sample,
            functional=functional,
            repeat=repeat,
            basis=basis.on(repeat.predictions),
            solver=settings.solver,
        )
        for repeat in repeats
    ]
