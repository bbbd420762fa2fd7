"""The work of `analyze` on one table or on several imputations, and with negative controls."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.estimands import ATE, Estimand, Logged, Policy, RiskRatio
from kcmc_jax.analysis.estimands.policies import PolicyPair
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.outcomes import OutcomeSource
from kcmc_jax.analysis.question import sample_for
from kcmc_jax.analysis.reporting.negative_controls import NegativeControl
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.reporting.summarize import pool_reports
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.stages import run_stages
from kcmc_jax.intake import Intake
from kcmc_jax.intake.imputations import in_imputation
from kcmc_jax.intake.roles import list_names
from kcmc_jax.models import LikelihoodRatio, Model, Tan
from kcmc_jax.tables.kinds import ColumnLike
from kcmc_jax.tables.labels import Label, plain_label


@dataclass(frozen=True)
class Asked:
    """A question as it was read from each table, before anything is fitted."""

    samples: list[Sample]
    controls: dict[Label, list[Sample]]
    estimand: Estimand
    model: Model | None
    settings: Settings

    @classmethod
    def read(
        cls,
        intakes: Sequence[Intake],
        outcome: Any,
        subgroup: ColumnLike,
        estimand: Estimand,
        model: Model | None,
        settings: Settings,
        negative_controls: Any,
    ) -> Self:
        samples = _read(intakes, outcome, subgroup, estimand, model, settings)
        controls = {}
        for control in control_outcomes(intakes[0], negative_controls, outcome):
            try:
                read = _read(intakes, control, subgroup, _as_difference(estimand), model, settings)
            except ValueError as error:
                raise ValueError(f"For the negative control {control!r}: {error}") from error
            is_column = not isinstance(control, OutcomeSource)
            controls[plain_label(control) if is_column else read[0].outcome.name] = read
        return cls(samples, controls, estimand, model, settings)

    def answer(self, stores: Sequence[FitStore | None] = ()) -> Report:
        """The report, whose warnings are kept and not issued. Each table may have a store."""
        stores = stores or [FitStore() if self.controls else None for _ in self.samples]
        report = _run(self.samples, stores, self.estimand, self.model, self.settings)
        box = report._curve.model.box
        at_one = self.samples[0].data.default_model(1.0)
        if isinstance(box, Tan | LikelihoodRatio):
            at_one = box.with_level(np.float64(1))
        # The user's outcome model was chosen for the outcome, and need not suit a control.
        settings = replace(self.settings, outcome_model=None)
        found = []
        for name, samples in self.controls.items():
            try:
                own = _run(samples, stores, _as_difference(self.estimand), at_one, settings)
            except ValueError as error:
                raise ValueError(f"For the negative control {name!r}: {error}") from error
            doubts = tuple(doubt for doubt in own.warnings if doubt not in report.warnings)
            found.append(NegativeControl(name, own._curve, doubts))
        record = report.settings | {"negative_controls": list(self.controls) or None}
        return replace(report, settings=record, _controls=tuple(found))


def control_outcomes(intake: Intake, given: Any, outcome: Any = None) -> list[Hashable]:
    """The argument `negative_controls`, checked."""
    if given is None:
        return []
    table = intake.table
    is_one = isinstance(given, OutcomeSource | int | np.integer)
    controls = [given] if is_one else list_names(table, given, "negative_controls")
    roles = dict.fromkeys(intake.covariates, "a covariate, which leaves no difference to explain")
    roles[table.key(intake.roles.treatment)] = "the treatment"
    for position, control in enumerate(controls):
        for name in OutcomeSource.of(control).names:
            table.require(name, "negative_controls")
            if role := roles.get(table.key(name)):
                raise ValueError(f"Column {name!r} cannot be a negative control: it is {role}.")
        if control == outcome:
            raise ValueError(f"{control!r} is both the outcome and a negative control.")
        if control in controls[:position]:
            raise ValueError(f"{control!r} is listed twice in negative_controls.")
    return controls


def _as_difference(estimand: Estimand) -> Estimand:
    """The form of the question whose true value is 0 for a negative control."""
    if isinstance(estimand, Logged):
        raise ValueError("Logged() changes no action, so there is no difference to explain.")
    if isinstance(estimand, RiskRatio):
        return ATE(estimand.treated, estimand.control)
    if isinstance(estimand, PolicyPair):
        return estimand.first - estimand.second
    return estimand - Logged() if isinstance(estimand, Policy) else estimand


def _read(
    intakes: Sequence[Intake],
    outcome: Any,
    subgroup: ColumnLike,
    estimand: Estimand,
    model: Model | None,
    settings: Settings,
) -> list[Sample]:
    samples: list[Sample] = []
    for position, intake in enumerate(intakes):
        with in_imputation(position, len(intakes)):
            samples.append(sample_for(intake, outcome, subgroup, estimand, model, settings))
            if position:
                _check_alike(samples[0], samples[-1], estimand)
    return samples


def _check_alike(first: Sample, other: Sample, estimand: Estimand) -> None:
    if not np.array_equal(first.data.table.rows, other.data.table.rows):
        raise ValueError(
            "Other rows are left out than in data[0], for gaps or for weights of 0. Imputations "
            "must use the same rows."
        )
    if first.data.labels != other.data.labels:
        raise ValueError(f"The arms are {other.data.labels}, but {first.data.labels} in data[0].")
    pairs = zip(first.data.encoder.covariates, other.data.encoder.covariates, strict=True)
    unlike = [own.name for own, others in pairs if own.has_gaps != others.has_gaps]
    if (first.outcome.observed != other.outcome.observed).any():
        unlike.append(first.outcome.name)
    if unlike:
        raise ValueError(
            f"{unlike[0]!r} has other gaps than in data[0]. If one table is the incomplete "
            "original, leave it out."
        )
    if first.outcome.is_binary != other.outcome.is_binary:
        raise ValueError(
            f"The outcome {first.outcome.name!r} has two values in only one of this and data[0]. "
            "Impute it as one kind of variable."
        )
    rows = [estimand._restrict(sample).data.table.rows for sample in (first, other)]
    if not np.array_equal(rows[0], rows[1]):
        raise ValueError(
            f"The {type(estimand).__name__} uses the rows of its two arms, which are others than "
            "in data[0], since the treatment is imputed. Use ATE(), which uses all rows."
        )


def _run(
    samples: Sequence[Sample],
    stores: Sequence[FitStore | None],
    estimand: Estimand,
    model: Model | None,
    settings: Settings,
) -> Report:
    reports = []
    for position, (sample, store) in enumerate(zip(samples, stores, strict=True)):
        with in_imputation(position, len(samples)):
            reports.append(run_stages(sample, estimand, model, settings, store))
    return reports[0] if len(reports) == 1 else pool_reports(reports)
