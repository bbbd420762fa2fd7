"""A table that is fitted once and asked many questions."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from kcmc_jax.analysis.answers import Asked, control_outcomes
from kcmc_jax.analysis.compare import ask_all, estimands_of, run_comparison
from kcmc_jax.analysis.estimands import Estimand, Policy
from kcmc_jax.analysis.model_copies import ModelCopies
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.outcomes import TimeToEvent
from kcmc_jax.analysis.reporting.comparison import Comparison
from kcmc_jax.analysis.reporting.dose_response import DoseResponse
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.reporting.survival import SurvivalCurves
from kcmc_jax.analysis.settings import EstimatorName, PropensityLike, Settings, picked
from kcmc_jax.analysis.stages import dose_sample, estimand_of, run_dose_stages
from kcmc_jax.analysis.survival_stages import run_survival_stages, survival_sample
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.intake.imputations import read_tables
from kcmc_jax.intake.reading import SOURCES
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import Features, SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike
from kcmc_jax.tables.snapshot import snapshot


class Study:
    """A table, its treatment and its covariates, which are fitted once and asked many questions.

    Each answer is that of the single call, in whatever order the questions come. The propensity is
    fitted once for all outcomes that use the same rows and folds, and an outcome's model once for
    all policies and sensitivity models. Nothing is fitted before the first question.

    The study copies the table, the arrays and the models, so later changes to them do not reach it.
    Its arguments are those of `analyze`. Each question takes a `subgroup`, and may have its own
    `outcome_model`, `features`, `trim` and `negative_controls`. Left as None, those are the
    study's; `trim=0` and `negative_controls=()` switch them off. Only `analyze` pools imputations
    and uses negative controls.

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
        data: TableLike | Sequence[TableLike],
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
        trim: float | None = None,
        strata: ColumnLike = None,
        counts: ColumnLike = None,
        negative_controls: Names | None = None,
    ) -> None:
        arguments = locals()
        settings = picked(Settings, arguments | {"offers_trim": True})
        roles = picked(Roles, arguments)
        roles = replace(roles, **{name: snapshot(getattr(roles, name)) for name in SOURCES})
        tables = list(map(snapshot, data)) if isinstance(data, list | tuple) else snapshot(data)
        self._intakes = read_tables(tables, roles)
        self._intakes[0].check_names()
        self._controls = control_outcomes(self._intakes[0], negative_controls)
        self._start()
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
        trim: float | None = None,
        negative_controls: Names | None = None,
    ) -> Report:
        """Return the `Report` that `analyze` gives."""
        estimand = estimand_of(policy)
        with self._in_turn:
            settings = self._for_question(outcome_model, features, trim)
            if negative_controls is None:
                negative_controls = [name for name in self._controls if name != outcome]
            question = outcome, subgroup, estimand, model, settings, negative_controls
            report = Asked.read(self._intakes, *question).answer(self._stores)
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
        trim: float | None = None,
        negative_controls: Names | None = None,
    ) -> DoseResponse:
        """Return the `DoseResponse` that `dose_response` gives."""
        intake = self._only_table("dose_response", negative_controls)
        if self._settings.estimator != "augmented":
            raise ValueError(
                'A dose-response curve needs estimator="augmented", but this study has '
                f"{self._settings.estimator!r}."
            )
        with self._in_turn:
            settings = self._for_question(outcome_model, features, trim)
            sample = dose_sample(intake, outcome, subgroup)
            curve = run_dose_stages(sample, doses, model, settings, self._stores[0])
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
        trim: float | None = None,
        negative_controls: Names | None = None,
    ) -> SurvivalCurves:
        """Return the `SurvivalCurves` that `survival_curves` gives."""
        intake = self._only_table("survival_curves", negative_controls)
        with self._in_turn:
            settings = self._for_question(outcome_model, features, trim)
            sample, asked = survival_sample(intake, outcome, times, subgroup)
            curves = run_survival_stages(sample, asked, model, settings, self._stores[0])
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
        trim: float | None = None,
        negative_controls: Names | None = None,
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
        intake = self._only_table("compare", negative_controls)
        estimands = estimands_of(policies, baseline)
        with self._in_turn:
            settings = self._for_question(outcome_model, features, trim)
            questions = ask_all(intake, outcome, subgroup, estimands, model, settings)
            found = run_comparison(intake, questions, baseline, bool(joint), self._stores[0])
        issue(found.warnings)
        return found

    def __repr__(self) -> str:
        intake, *others = self._intakes
        tables = f"{len(self._intakes)} imputations of " if others else ""
        return (
            f"Study({tables}{intake.table.size:,} rows, treatment {intake.roles.treatment!r}, "
            f"{len(intake.covariates):,} covariate(s))"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the table and the settings, and fits anew."""
        return {name: vars(self)[name] for name in ("_intakes", "_settings", "_controls")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def _start(self) -> None:
        self._stores = [FitStore() for _ in self._intakes]
        self._models = ModelCopies()
        self._in_turn = threading.RLock()

    def _only_table(self, method: str, negative_controls: Names | None) -> Intake:
        """The table, for a question whose result can be neither pooled nor calibrated."""
        if len(self._intakes) > 1:
            raise ValueError(
                f"{method}() does not pool imputations. Ask analyze() for each policy or each "
                "time, or make a Study of one table."
            )
        if control_outcomes(self._intakes[0], negative_controls):
            raise ValueError(
                f"{method}() has no calibrate() in which to show negative_controls. Pass them to "
                "analyze()."
            )
        return self._intakes[0]

    def _for_question(self, outcome_model: Any, features: Any, trim: float | None) -> Settings:
        settings = self._with_own_models(self._settings, outcome_model, features)
        return settings if trim is None else replace(settings, trim=trim)

    def _with_own_models(self, settings: Settings, outcome_model: Any, features: Any) -> Settings:
        """The settings with any models that were given, as the study's own copies."""
        if outcome_model is not None:
            settings = replace(settings, outcome_model=outcome_model)  # which checks it
            settings = replace(settings, outcome_model=self._models.of(outcome_model))
        if features is not None:
            transformers = replace(settings, features=features).transformers or []
            settings = replace(settings, features=list(map(self._models.of, transformers)))
        return settings
