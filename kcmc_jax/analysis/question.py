"""One question on its way through the stages: read, checked, fitted, and then solved."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Functional, check_logged
from kcmc_jax.analysis.estimands.functionals import arm_uses
from kcmc_jax.analysis.estimation.basis import (
    Basis,
    constant_basis,
    default_basis,
    given_basis,
    predicted_basis,
)
from kcmc_jax.analysis.estimation.censored_scores import CensoredAugmented, why_beyond_follow_up
from kcmc_jax.analysis.estimation.curve import Curve, completed
from kcmc_jax.analysis.estimation.rehearsal import rehearsals
from kcmc_jax.analysis.estimation.scores import ESTIMATORS, Estimator
from kcmc_jax.analysis.nuisance.fits import FitRequest, FitStore
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.outcomes import Censored
from kcmc_jax.analysis.sample import Sample, read_sample
from kcmc_jax.analysis.screening import policy_doubts, screened
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.trimming import check_trim, trimmed
from kcmc_jax.analysis.workload import Workload
from kcmc_jax.intake import ContinuousData, Data, Intake
from kcmc_jax.intake.treatments import is_dose
from kcmc_jax.learners import model_warnings
from kcmc_jax.learners.folds import default_repeats
from kcmc_jax.models import Box, Model, Tan
from kcmc_jax.models.base import is_open
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.estimators import predicts_survival
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.threads import MOST_SHARED_ROWS, parallel_map
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.kinds import ColumnLike

DEFAULT_LEVELS = (1.0, 1.5, 2.0, 3.0)


def sample_for(
    intake: Intake,
    outcome: Any,
    subgroup: ColumnLike,
    estimand: Estimand,
    model: Model | None,
    settings: Settings,
    continuous: bool | None = None,
    known_doubts: Memo[list[Doubt]] | None = None,
) -> Sample:
    """Read what an estimand needs. `continuous` counts only if it has no view of its own."""
    if estimand._continuous is not None:
        continuous = estimand._continuous
    elif continuous is None:
        continuous = is_dose(intake.table.anew(), intake.roles)
    sample = read_sample(
        intake,
        outcome,
        subgroup,
        handles_spikes=ESTIMATORS[settings.estimator].doubly_robust,
        continuous=continuous,
        compared=estimand._named_arms,
        inputs=estimand._inputs(),
        no_dropout=estimand._why_no_dropout(model, settings.estimator, intake.roles.drop_missing),
    )
    return screened(sample, known_doubts)


@dataclass(frozen=True, kw_only=True)
class Question:
    """An estimand of a sample under a model, which has passed every check that needs no fit."""

    sample: Sample
    estimand: Estimand
    functionals: tuple[Functional, ...]
    model: Model
    settings: Settings
    repeats: int
    trims_all_arms: bool = False  # so that the questions of several arms share one population

    @classmethod
    def checked(
        cls, sample: Sample, estimand: Estimand, model: Model | None, settings: Settings
    ) -> Self:
        sample = with_model_warnings(estimand._restrict(sample), settings)
        data = sample.data
        if model is None:
            model = data.default_model(DEFAULT_LEVELS)
        check_model(data, model)
        check_methods(sample, settings)
        check_trim(data, settings.trim)
        if isinstance(sample.outcome, Censored) and settings.transformers and not model.divergence:
            sample = sample.noting("features is not used: under a box these bounds need no basis.")
        repeats = 1
        if ESTIMATORS[settings.estimator].doubly_robust:
            repeats = settings.repeats or default_repeats(data)
        elif settings.repeats not in (None, 1):
            note = f"repeats is not used: the {settings.estimator} estimator has one split."
            sample = sample.noting(note)
        model = on_rows(data, model)
        functionals = _answerable(estimand, sample)
        sample = sample.warning(
            *estimand._doubts(sample), *policy_doubts(sample, estimand._inputs())
        )
        return cls(
            sample=sample,
            estimand=estimand,
            functionals=functionals,
            model=model,
            settings=settings,
            repeats=repeats,
        )

    @property
    def kind(self) -> type[Estimator]:
        if isinstance(self.sample.outcome, Censored):
            return CensoredAugmented
        return ESTIMATORS[self.settings.estimator]

    @property
    def _sizes_basis(self) -> bool:
        has_columns = self.sample.data.predictors.shape[1] > 0
        return has_columns and self.settings.transformers is None and self.kind.selects_basis

    def fitted(self, store: FitStore, work: Workload) -> "FittedQuestion":
        """Take the fits from the store, which makes any that it lacks. Users' models run here."""
        settings = self.settings
        fits = store.fits_for(self.sample, settings, self.repeats)
        bases = self._bases(fits.features)  # first, since a basis that is too large is refused
        arms = np.any([functional.arms_used for functional in self.functionals], axis=0)
        request = FitRequest(settings, arms, self.kind.doubly_robust, work.nuisances.advance)
        beside = []
        if self._sizes_basis and fits.may_share(request):
            beside = rehearsals(self.sample, bases[0], fits.splits.first.count)
        treatment, outcome = fits.fit(self.sample.outcome, request, beside)
        question = replace(self, sample=self.sample.after(outcome))
        if (propensity := treatment.mean.of_every_arm(self.sample.data)) is not None:
            question = question._in_population(propensity)
        sample = question.sample
        nuisances = fits.nuisances(sample, request).settled(self.functionals[0].doses)
        functionals = completed(self.estimand, question.functionals, sample, nuisances)
        if functionals is not self.functionals:
            question = replace(question, functionals=functionals)
            bases = question._bases(fits.features)
        nuisances = nuisances.serving(sample, arm_uses(functionals))
        return FittedQuestion(question, nuisances, bases, fits.features)

    def _in_population(self, propensity: np.ndarray) -> Self:
        """The question once the propensity has said whom it is about."""
        sample = self.sample
        estimand = self.estimand
        if trim := self.settings.trim:
            needed = estimand._needed_arms(sample, self.functionals) | self.trims_all_arms
            sample = trimmed(sample, propensity, needed, trim)
        if (tilt := estimand._tilt(sample, propensity)) is not None:
            correction = None
            if self.kind.doubly_robust:
                correction = estimand._tilt_correction(sample, propensity)
            sample = sample.about(sample.population.tilted(tilt, correction))
        if sample is self.sample:
            return self
        return replace(self, sample=sample, functionals=_answerable(estimand, sample))

    def _bases(self, known: Memo[Any]) -> list[Basis]:
        """Each functional's constants, with the user's features if there are any."""
        data = self.sample.data
        transformers = self.settings.transformers or []
        constants = (constant_basis(data, functional.target) for functional in self.functionals)
        return [given_basis(x, data, transformers, self.settings.seed, known) for x in constants]


@dataclass(frozen=True)
class FittedQuestion:
    """A question with its nuisance functions. What remains is our own work, on any thread."""

    question: Question
    nuisances: Nuisances
    bases: list[Basis]
    known_features: Memo[Any]

    def solved(self, work: Workload) -> Curve:
        """The curve, with both sides solved at each of the model's levels."""
        question = self.question
        curve = Curve(
            sample=question.sample,
            nuisances=self.nuisances,
            estimand=question.estimand,
            estimators=tuple(map(self._estimators, question.functionals, self.bases)),
            model=question.model,
            confidence=question.settings.confidence,
            n_jobs=question.settings.n_jobs,
            offers_trim=question.settings.offers_trim,
        )
        work.basis.advance()

        def solve(end: tuple[float | None, int]) -> None:
            level, sign = end
            curve.raw_bound(level, sign)
            if is_open(curve.at(level)):
                work.solves.advance()

        share = len(question.sample) <= MOST_SHARED_ROWS
        parallel_map(solve, product(curve.levels, SIDES.values()), share)
        return curve

    def _estimators(self, functional: Functional, basis: Basis) -> tuple[Estimator, ...]:
        """A functional's estimator on each repeat. The basis is chosen on the first."""
        question = self.question
        sample = question.sample
        repeats = self.nuisances.repeats
        target = functional.target
        if question.settings.transformers is None and question.kind.selects_basis:
            basis = default_basis(basis, sample, repeats[0], target, self.known_features)
        elif question.settings.transformers is None:
            basis = predicted_basis(basis, sample.data, repeats[0].predictions, target)
        return tuple(
            question.kind(
                sample=sample,
                functional=functional,
                repeat=repeat,
                basis=basis.on(repeat.predictions),
                solver=question.settings.solver,
            )
            for repeat in repeats
        )


def _answerable(estimand: Estimand, sample: Sample) -> tuple[Functional, ...]:
    """The estimand's functionals. It is refused if no row of its population shows what it needs."""
    functionals = estimand._functionals(sample)
    check_logged(estimand, functionals, sample)
    if reason := why_beyond_follow_up(sample, estimand, functionals):
        raise ValueError(reason)
    return functionals


def with_model_warnings(sample: Sample, settings: Settings) -> Sample:
    doubts = model_warnings(sample.data, settings.outcome_model, settings.transformers or ())
    return sample.warning(*doubts)


def check_model(data: Data, model: Model) -> None:
    """Refuse what is no sensitivity model, or none for this kind of treatment."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sensitivity model, such as Tan([1, 2]), not {model!r}.")
    if isinstance(data, ContinuousData) and isinstance(model.box, Tan):
        raise ValueError("Tan needs discrete actions. For a continuous one use LikelihoodRatio.")


def check_methods(sample: Sample, settings: Settings) -> None:
    """Refuse an estimator or an outcome model that is not for this kind of outcome."""
    is_censored = isinstance(sample.outcome, Censored)
    model = settings.outcome_model
    if is_censored and settings.estimator != "augmented":
        raise ValueError(
            f'A TimeToEvent needs estimator="augmented". The {settings.estimator} estimator does '
            "not allow for censoring."
        )
    if model is None or predicts_survival(model) == is_censored:
        return
    if is_censored:
        raise ValueError(
            "For a TimeToEvent, outcome_model must be a survival model in scikit-survival's form, "
            f"with fit(X, y) and predict_survival_function(X), not {model!r}."
        )
    raise ValueError(
        f"outcome_model is a survival model, but the outcome {sample.outcome.name!r} is a plain "
        "column. Pass the risk(t) or the restricted_mean(t) of a TimeToEvent, or another model."
    )


def on_rows(data: Data, model: Model) -> Model:
    """The model with any limits that it holds for each row cut to the rows in use."""
    if not isinstance(model.box, Box):
        return model
    limits = model.box._as_given()
    box = Box(*(data.table.numbers(x, "A limit of the Box") if np.ndim(x) else x for x in limits))
    return box if model.divergence is None else box & model.divergence
