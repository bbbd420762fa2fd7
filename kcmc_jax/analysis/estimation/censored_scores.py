"""The augmented estimator of an outcome that is made of a censored time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Functional
from kcmc_jax.analysis.estimation.augmentation import augmentation, expected_shift
from kcmc_jax.analysis.estimation.dual_fit import GroupedProblem
from kcmc_jax.analysis.estimation.indicator_scores import IndicatorScores
from kcmc_jax.analysis.estimation.scores import Augmented, Scores
from kcmc_jax.analysis.outcomes import Censored, Ending, Incidence, Risk
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import Model


class CensoredAugmented(Augmented):
    """Under a box one worst case serves every time, so the scores are a sum of closed forms.

    A divergence has none. Its dual is solved on the rows whose outcome is known, weighted by 1/G.
    Only the distance from the estimate is taken from that solve, so only that distance needs G to
    be right.
    """

    selects_basis = False

    @property
    def outcome(self) -> Censored:
        assert isinstance(self.sample.outcome, Censored)
        return self.sample.outcome

    @property
    def incidence(self) -> Incidence:
        return self.outcome.incidences[self.repeat.position]

    def basis_size(self, model: Model) -> int:
        return 0 if model.divergence is None else super().basis_size(model)

    def indicator_scores(self, model: Model | None, sign: int) -> IndicatorScores:
        data = self.sample.data
        unseen = 1.0 if self.functional.correction is None else self._unseen_share(model)
        return IndicatorScores.of(data, self.functional, self.logging_prob, model, sign, unseen)

    def score_estimate(self, sign: int = 0) -> Scores:
        return self._summed(self.indicator_scores(None, 0))

    def score_bound(self, model: Model, sign: int) -> Scores:
        if self._is_fixed(model):
            return self.score_estimate()
        if model.divergence is not None:
            return self._solved(model, sign)
        # More events raise a risk, and lower a restricted mean.
        side = sign if isinstance(self.outcome, Risk) else -sign
        return self._summed(self.indicator_scores(model, side))

    def _summed(self, scores_of: IndicatorScores) -> Scores:
        functional = self.functional
        logged = functional.logged_weights(self.sample)
        weight = self.sample.population.weight
        values = self.outcome.origin * (functional.total * weight + logged)
        values += functional.offset * weight
        values += self._for_fitted_weights(np.asarray(self.outcome.origin))
        residual = np.zeros(len(values))
        for coefficient, risk, pseudo_values in self.outcome.terms(self.incidence):
            scores, surprises = scores_of(risk, pseudo_values)
            values += coefficient * (scores + logged * pseudo_values)
            residual += coefficient * surprises
        return Scores(values=values, residual=residual)

    def _solved(self, model: Model, sign: int) -> Scores:
        sample = self.sample
        problem = self._problem(model, sign)
        groups = (problem.group == group for group in range(len(problem.widths)))
        seen = (problem.outcome[rows & (problem.weight > 0)] for rows in groups)
        if not any(len(values) and np.ptp(values) for values in seen):
            return self.score_estimate()  # no weights can move outcomes that are all the same
        fit, _ = self._solve(problem, model)
        known = self._known_weight
        target = np.where(problem.target == 0, 1, problem.target)
        ratio = problem.target / problem.logging_prob

        by_arm = self.functional.by_arm

        def regression(values: np.ndarray) -> np.ndarray:
            values = np.where(known > 0, values, 0)
            fits = self.repeat.predictions, self._quantile(model), self.repeat.folds
            return expected_shift(sample, by_arm, values, *fits, known)

        distance = np.where(known > 0, fit.value - ratio * problem.outcome, 0)
        # A censored row takes the distance that is expected of it.
        usual = sample.data.at_action(by_arm * regression(distance * problem.logging_prob / target))
        distance = known * distance + (1 - known) * usual / problem.logging_prob
        shift = regression(fit.slope / target - problem.outcome)
        distance += augmentation(sample, problem.logging_prob, by_arm * shift)
        distance += self._for_fitted_weights(shift, model)
        return Scores(
            values=self.score_estimate().values + sign * sample.outcome.scale * distance,
            top_share=0.0 if fit.failure else fit.top_share,
            failure=fit.failure,
        )

    def _problem(self, model: Model, sign: int) -> GroupedProblem:
        problem = super()._problem(model, sign)
        return replace(problem, weight=problem.weight * self._known_weight)

    @property
    def _known_weight(self) -> np.ndarray:
        """1/G, except on the rows whose outcome the functional does not weight."""
        return np.where(self.functional.target == 0, 1, self.incidence.known_weight)


def arms_read(sample: Sample, estimand: Estimand, functionals: Sequence[Functional]) -> list[int]:
    """The arms whose outcomes enter an estimand, with or without weights."""
    rows = np.any([functional.rows_read(sample) for functional in functionals], axis=0)
    if estimand._reads_outcomes:
        rows |= estimand._population(sample) > 0
    return np.unique(sample.data.arm[rows]).tolist()


def why_beyond_follow_up(
    sample: Sample, estimand: Estimand, functionals: Sequence[Functional]
) -> str:
    """`why_unfollowed` for the arms of an estimand, which are sought only for a censored time."""
    if not isinstance(sample.outcome, Censored):
        return ""
    return why_unfollowed(sample, arms_read(sample, estimand, functionals))


def why_unfollowed(sample: Sample, arms: Sequence[int]) -> str:
    """If the horizon lies past the follow-up of one of these arms, a message that says so."""
    outcome = sample.outcome
    if not isinstance(outcome, Censored):
        return ""
    data = sample.data
    ends = {}
    for arm in arms:
        rows = sample.population.members & (data.arm == arm)
        # Without censoring every row has had an event, and later times are known too.
        if (outcome.ending[rows] == Ending.CENSORED).any():
            ends[arm] = outcome.time[rows].max()
    if not ends or min(ends.values()) >= outcome.horizon:
        return ""
    arm = min(ends, key=ends.__getitem__)
    where = "" if sample.population.has_all_rows else " among these rows"
    return (
        f"The horizon, {outcome.when(outcome.horizon)}, lies past the follow-up of the arm "
        f"{(data.labels or ())[arm]!r}, which{where} ends at {outcome.when(ends[arm])}. "
        "Choose an earlier time, at which many rows are still at risk."
    )
