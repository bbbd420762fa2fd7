"""A table that is fitted once and asked many questions."""

import threading
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from kcmc_jax.analysis.compare import ask_all, estimands_of, run_comparison
from kcmc_jax.analysis.estimands import Estimand, Policy
from kcmc_jax.analysis.model_copies import ModelCopies
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.outcomes import TimeToEvent
from kcmc_jax.analysis.question import sample_for
from kcmc_jax.analysis.reporting.comparison import Comparison
from kcmc_jax.analysis.reporting.dose_response import DoseResponse
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.reporting.survival import SurvivalCurves
from kcmc_jax.analysis.settings import EstimatorName, PropensityLike, Settings, picked
from kcmc_jax.analysis.stages import dose_sample, estimand_of, run_dose_stages, run_stages
from kcmc_jax.analysis.survival_stages import run_survival_stages, survival_sample
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import Features, SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike
from kcmc_jax.tables.snapshot import snapshot
from kcmc_jax.tables.table import Table


class Study:
    """A table, its treatment and its covariates, which are fitted once and asked many questions.

    Each answer is that of the single call, in whatever order the questions come. The propensity is
    fitted once for all outcomes that use the same rows and folds, and an outcome's model once for
    all policies and sensitivity models. Nothing is fitted before the first question.

    The study copies the table, the arrays and the models, so later changes to them do not reach it.
    Its arguments are those of `analyze`. Each question takes a `subgroup`, and may have its own
    `outcome_model` and `features`; left as None, those are the study's.

    Examples:
        >>> from kcmc_jax import Always, Logged, Tan
        >>> from kcmc_jax.datasets import ConfoundedDesign
        >>> study = Study(ConfoundedDesign().sample(1000), "treatment", ["x1", "x2"])
        >>> report = study.analyze("outcome", model=Tan([1, 3]))
        >>> policies = {"all": Always(1), "none": Always(0)}
        >>> list(study.compare("outcome", policies, baseline=Logged(), model=Tan([1, 3])))
        ['all', 'none']
    """

    def __init__(
        self,
        data: TableLike,
        treatment: Hashable,
        covariates: Names | None,
        *,
        propensity: PropensityLike = None,
        logging_prob: ColumnLike = None,
        features: Features | None = None,
        estimator: EstimatorName = "augmented",
        folds: int = 5,
        repeats: int | None = None,
        confidence: float = 0.95,
        sample_weight: ColumnLike = None,
        cluster: ColumnLike = None,
        seed: int = 0,
        outcome_model: SupervisedModel | None = None,
        drop_missing: bool = False,
        clip: float | None = None,
        solver: Solver = Newton(),
        progress: bool = True,
        keep_missing: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        arguments = locals()
        settings = picked(Settings, arguments)
        roles = picked(Roles, arguments)
        self._start()
        arrays = ("propensity", "logging_prob", "sample_weight", "cluster")
        roles = replace(roles, **{name: snapshot(getattr(roles, name)) for name in arrays})
        self._intake = Intake(Table(snapshot(data)), roles)
        self._intake.check_names()
        self._settings = self._with_own_models(settings, outcome_model, features)

    def analyze(
        self,
        outcome: Hashable,
        *,
        policy: Estimand | None = None,
        model: Model | None = None,
        subgroup: ColumnLike = None,
        outcome_model: SupervisedModel | None = None,
        features: Features | None = None,
    ) -> Report:
        """Return the `Report` that `analyze` gives."""
        estimand = estimand_of(policy)
        with self._in_turn:
            settings = self._with_own_models(self._settings, outcome_model, features)
            sample = sample_for(self._intake, outcome, subgroup, estimand, settings)
            report = run_stages(sample, estimand, model, settings, self._store)
        issue(report.warnings)
        return report

    def dose_response(
        self,
        outcome: Hashable,
        doses: ArrayLike | None = None,
        model: Model | None = None,
        *,
        subgroup: ColumnLike = None,
        outcome_model: SupervisedModel | None = None,
        features: Features | None = None,
    ) -> DoseResponse:
        """Return the `DoseResponse` that `dose_response` gives."""
        if self._settings.estimator != "augmented":
            raise ValueError(
                'A dose-response curve needs estimator="augmented", but this study has '
                f"{self._settings.estimator!r}."
            )
        with self._in_turn:
            settings = self._with_own_models(self._settings, outcome_model, features)
            sample = dose_sample(self._intake, outcome, subgroup)
            curve = run_dose_stages(sample, doses, model, settings, self._store)
        issue(curve.warnings)
        return curve

    def survival_curves(
        self,
        outcome: TimeToEvent,
        times: ArrayLike | None = None,
        model: Model | None = None,
        *,
        subgroup: ColumnLike = None,
        outcome_model: SupervisedModel | None = None,
        features: Features | None = None,
    ) -> SurvivalCurves:
        """Return the `SurvivalCurves` that `survival_curves` gives."""
        with self._in_turn:
            settings = self._with_own_models(self._settings, outcome_model, features)
            sample, asked = survival_sample(self._intake, outcome, times, subgroup)
            curves = run_survival_stages(sample, asked, model, settings, self._store)
        issue(curves.warnings)
        return curves

    def compare(
        self,
        outcome: Hashable,
        policies: Mapping[Any, Estimand],
        *,
        baseline: Policy | None = None,
        model: Model | None = None,
        joint: bool = True,
        subgroup: ColumnLike = None,
        outcome_model: SupervisedModel | None = None,
        features: Features | None = None,
    ) -> Comparison:
        """Bound many policies or contrasts, each as `analyze` would.

        Args:
            outcome: the name of its column.
            policies: a mapping from up to 200 names to anything that `analyze` takes as `policy`.
            baseline: a policy, such as `Logged()`, to subtract from each. No entry may then be a
                contrast itself.
            model: the sensitivity model, as in `analyze`.
            joint: widen the intervals so that all hold together, over the entries and the levels.
                One may then choose the best entry and still trust its interval, unless a
                policy was learned from these very rows.

        Returns:
            A mapping from each name to its result, which prints, plots and has `to_pandas()`.
        """
        estimands = estimands_of(policies, baseline)
        with self._in_turn:
            settings = self._with_own_models(self._settings, outcome_model, features)
            questions = ask_all(self._intake, outcome, subgroup, estimands, model, settings)
            found = run_comparison(self._intake, questions, baseline, bool(joint), self._store)
        issue(found.warnings)
        return found

    def __repr__(self) -> str:
        intake = self._intake
        return (
            f"Study({intake.table.size:,} rows, treatment {intake.roles.treatment!r}, "
            f"{len(intake.covariates):,} covariate(s))"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the table and the settings, and fits anew."""
        return {"_intake": self._intake, "_settings": self._settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start()
        vars(self).update(state)

    def _start(self) -> None:
        self._store = FitStore()
        self._models = ModelCopies()
        self._in_turn = threading.RLock()

    def _with_own_models(self, settings: Settings, outcome_model: Any, features: Any) -> Settings:
        """The settings with any models that were given, as the study's own copies."""
        if outcome_model is not None:
            settings = replace(settings, outcome_model=outcome_model)  # which checks it
            settings = replace(settings, outcome_model=self._models.of(outcome_model))
        if features is not None:
            transformers = replace(settings, features=features).transformers or []
            settings = replace(settings, features=list(map(self._models.of, transformers)))
        return settings
