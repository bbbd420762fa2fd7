"""The three estimators of a bound, each as the mean of one term a row."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from kcmc_jax.analysis.augmentation import augmentation, expected_shift
from kcmc_jax.analysis.basis import SELECTION_GAMMA, Basis
from kcmc_jax.analysis.duals import DualRows, solve_in_sample, solve_out_of_fold
from kcmc_jax.analysis.estimand import Estimand
from kcmc_jax.analysis.outcome import Predictions, standard_unit
from kcmc_jax.analysis.propensity import Logging
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.study import Study
from kcmc_jax.models import Model
from kcmc_jax.problem import Problem


@dataclass(frozen=True)
class End:
    """One side's bound, in the outcome's own unit."""

    value: float
    standard_error: float
    optimism: float = 0.0  # how much too tight `value` still is
    top_share: float = 0.0  # of its distance from the estimate, that `TOP_ROWS` rows carry
    failure: str | None = None


@dataclass(frozen=True)
class Estimator:
    """The plain estimator, the mean of −ℓ in sample; the other two build on it.

    It holds all that was fitted and does not depend on the sensitivity model. A side is given by
    its sign, 1 for the lower bound and −1 for the upper, which is minus the lower bound for −Y.
    """

    study: Study
    estimand: Estimand
    settings: Settings
    logging: Logging
    basis: Basis
    fold: np.ndarray

    def estimate(self) -> End:
        """The value with no hidden confounding."""
        reward = self._target() / self.logging.taken * self._outcome(1)
        return self._end(reward + self._correction(1, None), 1)

    def bound(self, model: Model, sign: int) -> End:
        """One side's bound under a model at a single level."""
        if self._is_fixed(model):
            return self.estimate()
        rows, optimism = self._solve(self._problem(model, sign), model)
        end = self._end(rows.value + self._correction(sign, rows), sign, optimism)
        if rows.failure:
            return replace(end, failure=rows.failure)
        return replace(end, top_share=rows.top_share())

    def weights(self, model: Model, sign: int) -> np.ndarray:
        """The worst-case weights, fitted to all rows."""
        if self._is_fixed(model):
            return np.ones(len(self.study))
        rows = solve_in_sample(self._problem(model, sign), model, self.settings.solver)
        if rows.failure:
            raise RuntimeError(f"The solve for the weights did not converge. {rows.failure}")
        return rows.weights

    def _unit(self) -> tuple[float, float]:
        """The origin and the unit in which the outcome is solved."""
        return 0.0, standard_unit(self.study)[1]

    def _target(self) -> np.ndarray:
        return self.estimand.target

    def _correction(self, sign: int, rows: DualRows | None) -> np.ndarray:
        """What the estimator adds to −ℓ on each row; `rows` is None with no confounding."""
        return np.zeros(len(self.study))

    def _solve(self, problem: Problem, model: Model) -> tuple[DualRows, float]:
        """The rows of the bound, and how much too tight their mean is."""
        rows = solve_in_sample(problem, model, self.settings.solver)
        if rows.failure:
            return rows, 0.0
        optimism, has_density = rows.optimism(self.study.cluster)
        if has_density or model.box is None:
            return rows, optimism
        # A held-out bound is too loose by as much as the bound in sample is too tight.
        held_out = solve_out_of_fold(problem, model, self.settings.solver, self.fold)
        return rows, max(self.study.mean(rows.value - held_out.value) / 2, 0.0)

    def _outcome(self, sign: int) -> np.ndarray:
        center, scale = self._unit()
        return sign * (self.study.outcome - center) / scale

    def _is_fixed(self, model: Model) -> bool:
        """Whether no weights can move the estimate."""
        if model.divergence is not None and model.divergence.budget == 0:
            return True
        low, high = map(np.asarray, model.limits(jnp.asarray(self.logging.taken)))
        movable = (low < high) & (self.estimand.target != 0)
        return not movable.any() or np.ptp(self.study.outcome) == 0

    def _problem(self, model: Model, sign: int) -> Problem:
        p, target, rows = self.logging.taken, self._target(), np.arange(len(self.study))
        constant = model.divergence is not None
        basis = self.basis.columns(p, target, balancing_quantile(model, p), constant, rows)
        return Problem(self._outcome(sign), p, target, basis, self.study.weight)

    def _end(self, terms: np.ndarray, sign: int, optimism: float = 0.0) -> End:
        """The estimand's ratio of means, with its standard error by the delta method."""
        study, estimand = self.study, self.estimand
        terms = terms + estimand.observed * self._outcome(sign)
        size = study.mean(estimand.population)
        value = study.mean(terms) / size
        error = study.standard_error((terms - value * estimand.population) / size)
        center, scale = self._unit()
        value = sign * scale * value + (0.0 if estimand.is_contrast else center)
        return End(value, scale * error, scale * optimism / size)


class Normalized(Estimator):
    """The weights π/p of each sign are scaled to their known total, as in Hájek's estimator."""

    def _unit(self) -> tuple[float, float]:
        return standard_unit(self.study)

    def _target(self) -> np.ndarray:
        target = self.estimand.target.copy()
        for part, mass in self.estimand.parts():
            total = self.study.mean(part * np.abs(target) / self.logging.taken)
            target[part] *= self.study.mean(mass) / total
        return target

    def _correction(self, sign: int, rows: DualRows | None) -> np.ndarray:
        """The delta method's terms for the two scale factors. Their mean is 0."""
        ratio, terms = self._target() / self.logging.taken, np.zeros(len(self.study))
        weights = 1.0 if rows is None else rows.weights
        for part, mass in self.estimand.parts():
            share = self.study.mean(part * ratio * weights * self._outcome(sign))
            terms += share * (mass - part * np.abs(ratio)) / self.study.mean(mass)
        return terms


@dataclass(frozen=True)
class Augmented(Estimator):
    """The mean of φ = −ℓ + Σₜ κₜ(X)·(1 − 1{T = t}/p), where κₜ(x) = E[p²·∂ℓ/∂p | t, x]."""

    predictions: Predictions

    def _unit(self) -> tuple[float, float]:
        return standard_unit(self.study)

    def _solve(self, problem: Problem, model: Model) -> tuple[DualRows, float]:
        if model.box is not None:
            return solve_out_of_fold(problem, model, self.settings.solver, self.fold), 0.0
        # Without a box a held-out loss can be infinite.
        rows, optimism = super()._solve(problem, model)
        return replace(rows, value=rows.value - optimism), 0.0

    def _correction(self, sign: int, rows: DualRows | None) -> np.ndarray:
        study, by_arm, target = self.study, self.estimand.by_arm, self.estimand.target
        expected = sign * self.predictions.mean
        if rows is not None:
            shift = rows.slope / np.where(target == 0, 1, target) - self._outcome(sign)
            quantile = balancing_quantile(rows.model, self.logging.taken)
            expected += expected_shift(study, by_arm, shift, self.predictions, quantile, self.fold)
        return augmentation(study, self.logging.taken, by_arm * expected)


def balancing_quantile(model: Model, logging_prob: np.ndarray) -> float:
    """The quantile of the outcome at which the worst-case weights switch ends."""
    if model.box is None:
        return 1 / (1 + SELECTION_GAMMA)
    low, high = map(np.asarray, model.box.limits(jnp.asarray(logging_prob)))
    return float(np.sum(1 - low) / room) if (room := np.sum(high - low)) else 0.5
