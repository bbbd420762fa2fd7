"""The three estimators, each of which gives a bound as the mean of per-observation scores."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from kcmc_jax.analysis.estimands import Functional
from kcmc_jax.analysis.estimation.augmentation import augmentation, expected_shift
from kcmc_jax.analysis.estimation.basis import SELECTION_GAMMA, Basis
from kcmc_jax.analysis.estimation.dual_fit import (
    DualFit,
    GroupedProblem,
    limits_of,
    solve_in_sample,
    solve_out_of_fold,
)
from kcmc_jax.analysis.nuisance.nuisances import Repeat
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import Model, Tan
from kcmc_jax.solvers import Solver
from kcmc_jax.support.checks import enforce
from kcmc_jax.support.threads import fitting_context


@dataclass(frozen=True, kw_only=True)
class Scores:
    """One value a row, in the outcome's own unit, whose mean is a bound on a functional."""

    values: np.ndarray
    optimism: float = 0.0  # the remaining in-sample optimism of that mean
    top_share: float = 0.0  # the share of its distance from the estimate that `TOP_ROWS` rows carry
    failure: str | None = None  # why a solve did not converge
    residual: np.ndarray | None = None  # under a box, an augmented score's factor of 1/p

    def reweighted(self, before: np.ndarray, after: np.ndarray) -> "Scores":
        """The scores under other probabilities. A box's dual solution is valid for any."""
        assert self.residual is not None
        return replace(self, values=self.values + self.residual * (1 / after - 1 / before))


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """The plain estimator, whose scores are −ℓ in sample; the other two build on it.

    It holds all that does not depend on the sensitivity model. A side is given by its sign, 1 for
    the lower bound and −1 for the upper, which is minus the lower bound for −Y.
    """

    name: ClassVar[str] = "plain"
    # It uses an outcome model and a cross-fitted propensity, and its errors allow for both fits.
    doubly_robust: ClassVar[bool] = False
    # It does not depend on the outcome's origin, and can be held to the outcome's range.
    equivariant: ClassVar[bool] = False
    # Its intervals take Hall's correction. With centred outcomes that mostly just widens them.
    corrects_skewness: ClassVar[bool] = True
    # Its default basis is sized by held-out bounds. Otherwise that is the outcome's predictions.
    selects_basis: ClassVar[bool] = True

    sample: Sample
    functional: Functional
    repeat: Repeat
    basis: Basis
    solver: Solver

    @property
    def logging_prob(self) -> np.ndarray:
        return self.repeat.logging_prob

    def for_functional(self, sample: Sample, functional: Functional) -> Self:
        """The estimator of another functional, from the same fits."""
        basis = self.basis.for_target(sample.data, functional.target)
        return replace(self, sample=sample, functional=functional, basis=basis)

    def basis_size(self, model: Model) -> int:
        """The number of moment constraints, of which a divergence adds the constant."""
        return self.basis.size + (model.divergence is not None)

    def score_estimate(self, sign: int = 0) -> Scores:
        """The scores with no hidden confounding, of the outcome's values or those of a side."""
        reward = self._target() / self.logging_prob * self._outcome(sign)
        return self._scores(reward, sign, None)

    def score_bound(self, model: Model, sign: int) -> Scores:
        """The scores of one side's bound, under a model at a single level."""
        if self._is_fixed(model):
            return self.score_estimate(sign)
        fit, optimism = self._solve(self._problem(model, sign), model)
        scores = self._scores(fit.value, sign, fit, optimism)
        return replace(scores, failure=fit.failure, top_share=0.0 if fit.failure else fit.top_share)

    def weights(self, model: Model, sign: int) -> np.ndarray:
        """The worst-case weights, fitted to all rows."""
        if self._is_fixed(model):
            return np.ones(len(self.sample))
        fit = solve_in_sample(self._problem(model, sign), model, self.solver)
        if fit.failure:
            raise RuntimeError(f"The solve for the weights did not converge. {fit.failure}")
        return fit.weights

    def room(self, model: Model) -> float:
        """Roughly how far the model lets the weights move the functional, in standard units."""
        with fitting_context(1):
            low, high = limits_of(model, self.logging_prob)
        leeway = np.minimum(high - low, 1)
        if model.divergence is not None:
            leeway = np.minimum(leeway, np.sqrt(model.divergence.budget))
        mass = self.sample.mean(np.abs(self.functional.target) / self.logging_prob * leeway)
        return mass / self.sample.mean(self.sample.population.weight)

    def _unit(self) -> tuple[float, float]:
        """The origin and the unit in which the outcome is solved."""
        outcome = self.sample.outcome
        return outcome.center if self.equivariant else 0.0, outcome.scale

    def _target(self) -> np.ndarray:
        return self.functional.target

    def _scores(
        self, value: np.ndarray, sign: int, fit: DualFit | None, optimism: float = 0.0
    ) -> Scores:
        """The scores from each row's `value` −ℓ; `fit` is None with no confounding."""
        return self._in_outcome_unit(value + self._correction(sign, fit), sign, optimism)

    def _correction(self, sign: int, fit: DualFit | None) -> np.ndarray:
        """What the estimator adds to −ℓ on each row."""
        return np.zeros(len(self.sample))

    def _solve(self, problem: GroupedProblem, model: Model) -> tuple[DualFit, float]:
        """The dual fit, and the in-sample optimism of its bound."""
        fit = solve_in_sample(problem, model, self.solver)
        if fit.failure:
            return fit, 0.0
        optimism, has_density = fit.optimism(self.sample.design.cluster)
        share = self.sample.design.rows_per_unit  # optimism falls as the sample grows
        if has_density or model.box is None:
            return fit, share * optimism
        # A held-out bound is too loose by as much as the bound in sample is too tight.
        held_out = solve_out_of_fold(problem, model, self.solver, self.repeat.folds.of_row)
        return fit, share * max(self.sample.mean(fit.value - held_out.value) / 2, 0.0)

    def _outcome(self, sign: int) -> np.ndarray:
        """The outcome in the solved unit, negated for the upper side. Sign 0 is the estimate."""
        center, scale = self._unit()
        return (sign or 1) * (self._values(sign, self.functional.target) - center) / scale

    def _values(self, sign: int, weights: np.ndarray | float) -> np.ndarray:
        """The values for this side of a weighted sum. A negative weight takes the other side's."""
        outcome = self.sample.outcome
        if not sign:
            return outcome.values
        return outcome.for_side(np.where(np.less(weights, 0), -sign, sign))

    def _is_fixed(self, model: Model) -> bool:
        """Whether no weights can move the estimate."""
        if model.divergence is not None and model.divergence.budget == 0:
            return True
        enforce(model._requirements(self.logging_prob))
        low, high = limits_of(model, self.logging_prob)
        movable = (low < high) & (self.functional.target != 0)
        return not movable.any() or self.sample.outcome.is_constant

    def _problem(self, model: Model, sign: int) -> GroupedProblem:
        y = self._outcome(sign)
        p = self.logging_prob
        weight = self.sample.design.weight
        return self.basis.problem(y, sign, p, self._target(), weight, self._quantile(model))

    def _quantile(self, model: Model) -> float:
        """Only the features of an outcome with two values depend on it."""
        return (
            balancing_quantile(model, self.logging_prob) if self.sample.outcome.is_binary else 0.5
        )

    def _in_outcome_unit(self, scores: np.ndarray, sign: int, optimism: float = 0.0) -> Scores:
        center, scale = self._unit()
        functional = self.functional
        known = (center * functional.total + functional.offset) * self.sample.population.weight
        if functional.correction is not None:
            known = known + center * functional.correction.sum(axis=1)
        if np.any(functional.on_logged):
            own = self._values(sign, functional.on_logged)
            known = known + functional.logged_weights(self.sample) * own
        return Scores(values=known + (sign or 1) * scale * scores, optimism=scale * optimism)


class Normalized(Estimator):
    """The weights π/p of each sign are scaled to their known total, as in Hájek's estimator."""

    name = "normalized"
    equivariant = True
    corrects_skewness = False

    def _target(self) -> np.ndarray:
        target = self.functional.target.copy()
        for part, mass in self.functional.parts():
            total = self.sample.mean(part * np.abs(target) / self.logging_prob)
            target[part] *= self.sample.mean(mass) / (total or 1)
        return target

    def _correction(self, sign: int, fit: DualFit | None) -> np.ndarray:
        """The delta method's terms for the two scale factors. Their mean is 0."""
        ratio = self._target() / self.logging_prob
        terms = np.zeros(len(self.sample))
        outcome = self._outcome(sign)
        if fit is not None:
            outcome = fit.anchor + fit.weights * (outcome - fit.anchor)
        for part, mass in self.functional.parts():
            share = self.sample.mean(part * ratio * outcome)
            terms += share * (mass - part * np.abs(ratio)) / self.sample.mean(mass)
        return terms


class Augmented(Estimator):
    """The scores φ = −ℓ + Σₜ κₜ(X) − κ_T(X)/p, where κₜ(x) = E[p²·∂ℓ/∂p | t, x].

    For a dose the sum is an integral. With no confounding this is augmented inverse-probability
    weighting (AIPW).
    """

    name = "augmented"
    doubly_robust = True
    equivariant = True
    corrects_skewness = False

    def _solve(self, problem: GroupedProblem, model: Model) -> tuple[DualFit, float]:
        if model.box is not None:
            return solve_out_of_fold(problem, model, self.solver, self.repeat.folds.of_row), 0.0
        # Without a box a held-out loss can be infinite.
        fit, optimism = super()._solve(problem, model)
        return replace(fit, value=fit.value - optimism), 0.0

    def shift(self, model: Model, sign: int) -> tuple[np.ndarray, str | None]:
        """How far the worst case moves each signed, standard outcome; and why a solve failed."""
        if self._is_fixed(model):
            return self._shift(None, sign), None
        fit = self._solve(self._problem(model, sign), model)[0]
        return self._shift(fit, sign), fit.failure

    def _shift(self, fit: DualFit | None, sign: int) -> np.ndarray:
        """The worst-case outcome less the outcome's own value, which is what was predicted."""
        target = self.functional.target
        worst = self._outcome(sign) if fit is None else fit.slope / np.where(target == 0, 1, target)
        return worst - (sign or 1) * self.sample.outcome.standard

    def _scores(
        self, value: np.ndarray, sign: int, fit: DualFit | None, optimism: float = 0.0
    ) -> Scores:
        sample = self.sample
        predictions = self.repeat.predictions
        by_arm = self.functional.by_arm
        expected = (sign or 1) * predictions.mean
        correction = self._for_fitted_weights(expected)
        shift = self._shift(fit, sign)
        if shift.any():
            quantile = 0.5 if fit is None else self._quantile(fit.model)
            folds = self.repeat.folds
            moved = expected_shift(sample, by_arm, shift, predictions, quantile, folds)
            expected += moved
            correction += self._for_fitted_weights(moved, None if fit is None else fit.model)
        value = value + correction + augmentation(sample, self.logging_prob, by_arm * expected)
        surprise = (sign or 1) * sample.outcome.standard + shift - sample.data.at_action(expected)
        residual = (sign or 1) * sample.outcome.scale * self.functional.target * surprise
        return replace(self._in_outcome_unit(value, sign, optimism), residual=residual)

    def _for_fitted_weights(self, by_arm: np.ndarray, model: Model | None = None) -> Any:
        """The term that makes a score insensitive to errors in a fitted h·π.

        `by_arm` is each arm's mean at x, or how far the `model` moves that of the unseen rows.
        """
        if (correction := self.functional.correction) is None:
            return 0.0
        return (correction * by_arm * self._unseen_share(model)).sum(axis=1)

    def _unseen_share(self, model: Model | None) -> Any:
        """The share of the rows at x whose outcome under each arm the model can move."""
        if model is None or not isinstance(model.box, Tan) or self.repeat.chances is None:
            return 1.0
        return 1 - self.repeat.chances


ESTIMATORS = {kind.name: kind for kind in (Augmented, Normalized, Estimator)}


def balancing_quantile(model: Model, logging_prob: np.ndarray) -> float:
    """The quantile of the outcome at which the worst-case weights switch ends."""
    if model.box is None:
        return 1 / (1 + SELECTION_GAMMA)
    low, high = limits_of(model.box, logging_prob)
    return float(np.sum(1 - low) / room) if (room := np.sum(high - low)) else 0.5
