"""What has been fitted to a table, so that no later question fits it again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.nuisance.balancing import BALANCING_WORK, Balancer
from kcmc_jax.analysis.nuisance.dropout import fit_response
from kcmc_jax.analysis.nuisance.misfit import Misfit, find_misfit
from kcmc_jax.analysis.nuisance.neighbors import LocalErrors, local_errors
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.nuisance.treatment import TreatmentFit, fit_treatment
from kcmc_jax.analysis.nuisance.weighting import find_weighting
from kcmc_jax.analysis.outcomes import Censored, Outcome, OutcomeFit
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.learners import (
    QUICK_FIT,
    CrossFit,
    CrossFitter,
    DefaultLearner,
    Splits,
    UserLearner,
    model_notes,
    modelled_arms,
)
from kcmc_jax.learners.base import Tick
from kcmc_jax.learners.folds import make_splits
from kcmc_jax.learners.groups import numbered_groups
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.threads import MOST_SHARED_ROWS, parallel_map

# Fits to fewer covariates than this are mostly Python, and two threads would only take turns.
_FEWEST_SHARED_CELLS = 32_000


class FitStore:
    """The fits of one table. Its questions may differ in `outcome_model` and `features` alone."""

    def __init__(self) -> None:
        self._splits = Memo[Splits]()
        self._fits = Memo[Fits]()

    def fits_for(self, sample: Sample, settings: Settings, repeats: int) -> "Fits":
        """Those of the sample's rows and folds. The folds can depend on the outcome."""
        data = sample.data
        values = sample.outcome.finest_values
        splits = self._splits.get(
            (data.key, values),
            lambda: make_splits(data, values, settings.folds, settings.seed, repeats),
        )
        return self._fits.get((data.key, splits.key), lambda: Fits(data, splits))


@dataclass(frozen=True)
class FitRequest:
    """What a question needs fitted."""

    settings: Settings
    arms: np.ndarray  # which arms it needs
    flexible: bool  # whether its estimator is doubly robust
    tick: Tick

    @property
    def needs_outcome(self) -> bool:
        """Otherwise the outcome is predicted for the diagnostics alone, and a quick fit will do."""
        return self.flexible or self.settings.transformers is None

    @property
    def outcome_model(self) -> Any:
        return self.settings.outcome_model if self.needs_outcome else None


class Fits:
    """The fits on one set of rows and folds. Each is made when a question first needs it."""

    def __init__(self, data: Data, splits: Splits) -> None:
        self.data = data
        self.splits = splits
        self.features = Memo[Any]()  # of a basis, which depend on these rows too
        self._on_covariates = DefaultLearner.on(data, data.covariates, splits)
        self._on_predictors = self._on_covariates
        if not isinstance(data, DiscreteData):
            self._on_predictors = DefaultLearner.on(data, data.predictors, splits)
        self._users = Memo[UserLearner]()
        self._treatments = Memo[TreatmentFit]()
        self._outcomes = Memo[OutcomeFit]()
        self._responses = Memo[CrossFit]()
        self._misfits = Memo[Misfit | None]()
        self._errors = Memo[LocalErrors | None]()
        self._nuisances = Memo[Nuisances]()

    def fit(
        self, outcome: Outcome, request: FitRequest, beside: Sequence[Callable[[], object]] = ()
    ) -> tuple[TreatmentFit, OutcomeFit]:
        """The treatment fit and the outcome fit, neither of which knows of the other.

        The steps `beside` them have the first claim on a second core.
        """
        steps: list[Callable[[], Any]] = [
            lambda: self._treatment(request),
            *beside,
            lambda: self._outcome(outcome, request),
        ]
        gains = bool(beside) or self.data.covariates.size >= _FEWEST_SHARED_CELLS
        share = gains and self.may_share(request)
        treatment_fit, *_, outcome_fit = parallel_map(lambda step: step(), steps, share)
        return treatment_fit, outcome_fit

    def may_share(self, request: FitRequest) -> bool:
        """A user's model runs alone on the caller's thread, whose settings it may depend on."""
        is_ours = request.outcome_model is None and self.data.propensity_model is None
        return is_ours and len(self.data) <= MOST_SHARED_ROWS

    def nuisances(self, sample: Sample, request: FitRequest) -> Nuisances:
        """The fits, with the weights of one population. The sample must be on these rows."""
        treatment, outcome = self.fit(sample.outcome, request)
        shared = self._nuisances.get(
            (treatment, outcome, request.arms, sample.population.weight),
            lambda: self._weigh(sample.after(outcome), treatment, outcome, request),
        )
        notes = []
        if request.outcome_model is not request.settings.outcome_model:
            notes.append("outcome_model is not used: it serves augmented and the default basis.")
        notes += shared.notes
        notes += model_notes(self.data, request.outcome_model, request.settings.transformers or ())
        return replace(shared, notes=tuple(notes))

    def _treatment(self, request: FitRequest) -> TreatmentFit:
        users = self._user("propensity", self.data.propensity_model, request.tick)
        default = replace(self._on_covariates, tick=request.tick)
        # A user's classifier is still fitted once, unless a rare arm is needed only by some.
        arms = request.arms if users is not None and isinstance(self.data, DiscreteData) else None
        return self._treatments.get(
            arms, lambda: fit_treatment(default, users, request.arms, request.flexible)
        )

    def _outcome(self, outcome: Outcome, request: FitRequest) -> OutcomeFit:
        thorough = request.needs_outcome
        default = replace(self._on_predictors, tick=request.tick)
        users = self._user("outcome_model", request.outcome_model, request.tick)
        learner: CrossFitter = users or replace(default, boost=thorough, traces_learning=thorough)

        def fit() -> OutcomeFit:
            found = outcome.fit(learner, default, request.arms, thorough)
            if thorough:
                return found
            return replace(found, regression=replace(found.regression, learners=()))

        # The default learner fits all arms at once, and a user's model each when it is needed.
        arms = None if users is None or outcome.fits_all_arms else request.arms
        return self._outcomes.get((outcome.key, id(request.outcome_model), thorough, arms), fit)

    def _user(self, argument: str, model: Any, tick: Tick) -> UserLearner | None:
        """The learner holds its model, whose identity therefore serves as a key."""
        if model is None:
            return None
        learner = self._users.get(
            (argument, id(model)), lambda: UserLearner(argument, model, self.data, self.splits)
        )
        return replace(learner, tick=tick)

    def _weigh(
        self, sample: Sample, treatment: TreatmentFit, outcome: OutcomeFit, request: FitRequest
    ) -> Nuisances:
        arms = request.arms
        learner = replace(self._on_covariates, tick=request.tick)
        response = None
        if sample.outcome.has_dropout:
            observed = sample.outcome.observed
            response = self._responses.get(observed, lambda: fit_response(learner, observed))
        balancer = Balancer(sample, learner, treatment, outcome)
        weighting = find_weighting(balancer, response, arms, request.settings.clip)
        errors = None
        if request.flexible:
            errors = self._errors.get(
                (treatment, outcome, arms),
                lambda: local_errors(sample, self._on_predictors, treatment, outcome, arms),
            )
        misfit = None
        if not treatment.is_default and arms.any():
            misfit = self._misfits.get(
                arms, lambda: find_misfit(self.data, self.splits, treatment.mean, arms)
            )
        return Nuisances(
            splits=self.splits,
            treatment=treatment,
            outcome=outcome,
            weighting=weighting,
            misfit=misfit,
            has_users_fit=request.outcome_model is not None and not sample.outcome.fits_all_arms,
            local_errors=errors,
            notes=(*weighting.notes, *_group_notes(self.data, self.splits)),
        )


def expected_fits(sample: Sample, flexible: bool) -> float:
    """The work of a first question's fits, where a default fit with trees counts as 1."""
    data = sample.data
    fits = 1.0
    if isinstance(sample.outcome, Censored):
        fits += 2 if sample.outcome.competing_names else 1
    elif not sample.outcome.is_binary:
        fits += QUICK_FIT
    if sample.outcome.has_dropout:
        fits += 1
    if not flexible or data.logging_prob is not None or data.propensity_model is not None:
        return fits + QUICK_FIT
    if isinstance(data, DiscreteData):
        return fits + len(modelled_arms(data)) + BALANCING_WORK
    return fits + 2 * (1 + QUICK_FIT)


def _group_notes(data: Data, splits: Splits) -> Iterator[str]:
    copies = data.design.cluster_count - splits.design.cluster_count
    if copies and not data.has_counts:
        yield (
            f"{copies:,} rows repeat another's covariates and action. They share its fold, but the "
            "standard errors count them as independent; pass cluster= if they are not."
        )
    for column in numbered_groups(data):
        name = data.encoder.names[data.encoder.owners[column]]
        yield (
            f"The numbers in {name!r} name groups within the clusters, so the default learners "
            "also read them as categories."
        )
