"""The work of `survival_curves`: each arm's risk by the last time, and then its path to there."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Always
from kcmc_jax.analysis.estimation.survival_paths import SurvivalPaths
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.outcomes import Censored, Ending, Risk, TimeToEvent
from kcmc_jax.analysis.outcomes.time_to_event import AtHorizon, Horizon
from kcmc_jax.analysis.question import Question, check_model
from kcmc_jax.analysis.reporting.describe import record_of
from kcmc_jax.analysis.reporting.follow_up import FEWEST_AT_RISK
from kcmc_jax.analysis.reporting.plots.survival import count_at_risk
from kcmc_jax.analysis.reporting.survival import SurvivalCurves, summarize_survival
from kcmc_jax.analysis.sample import Sample, read_sample
from kcmc_jax.analysis.screening import announce_levels, screened
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.workload import workload
from kcmc_jax.intake import Intake
from kcmc_jax.intake.treatments import is_dose
from kcmc_jax.learners.hazards import RiskSets
from kcmc_jax.models import Model
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.tables.kinds import ColumnLike

_DEFAULT_TIMES = 50
# Default curves end where this share is left at risk, or an arm has this chance of being followed.
_LEAST_AT_RISK = 0.05
_LEAST_FOLLOWED = 0.25


def survival_sample(
    intake: Intake, outcome: Any, times: Any, subgroup: ColumnLike
) -> tuple[Sample, np.ndarray]:
    """The sample whose outcome is the risk by the last time, and the times."""
    if not isinstance(outcome, TimeToEvent):
        raise TypeError(
            "survival_curves needs a TimeToEvent(time, event) itself as its outcome, not "
            f"{outcome!r:.120}."
        )
    asked = [] if times is None else _read_times(times)
    source = AtHorizon(outcome, Risk, Horizon(0.0, any(time.is_duration for time in asked)))
    continuous = is_dose(intake.table.anew(), intake.roles)
    sample = read_sample(intake, source, subgroup, handles_spikes=True, continuous=continuous)
    assert isinstance(sample.outcome, Censored)
    found = np.array([x.value for x in asked]) if asked else _default_times(sample, sample.outcome)
    return screened(replace(sample, outcome=sample.outcome.at(float(found.max())))), found


def run_survival_stages(
    sample: Sample, times: np.ndarray, model: Model | None, settings: Settings, store: FitStore
) -> SurvivalCurves:
    if model is not None:
        check_model(sample.data, model)
        if model.divergence is not None:
            raise ValueError(
                "Survival curves need a box, such as Tan, under which one worst case serves every "
                f"time, and not {model!r}. For a divergence, use analyze with risk(t)."
            )
    sample = sample.warning(*announce_levels(sample, model))
    labels = sample.data.labels or ()
    sizes = np.bincount(sample.data.arm[sample.population.members], minlength=len(labels))
    if not sizes.all():
        raise ValueError(f"The subgroup has no row of the arm {labels[sizes.argmin()]!r} to draw.")
    questions = [Question.checked(sample, Always(arm), model, settings) for arm in labels]
    questions = [replace(question, trims_all_arms=True) for question in questions]
    first = questions[0]
    load = sample, first.model, settings, first.repeats, len(questions)
    with fitting_context(settings.n_jobs), workload("survival_curves", *load) as work:
        fitted = [question.fitted(store, work) for question in questions]
        work.nuisances.finish()
        paths = SurvivalPaths([question.solved(work) for question in fitted])
    record = record_of(sample, fitted[0].nuisances, first.model, settings)
    return summarize_survival(paths, times, record, settings)


def _read_times(times: Any) -> list[Horizon]:
    listed = times if isinstance(times, list | tuple) else np.atleast_1d(times)
    if not len(listed):
        raise ValueError("times holds no time.")
    return [Horizon.of(time, "Each of the times") for time in listed]


def _well_followed(sample: Sample, outcome: Censored) -> Iterator[float]:
    """The times past which the curves are not worth drawing."""
    members = sample.population.members
    yield np.quantile(outcome.time[members], 1 - _LEAST_AT_RISK, method="lower")
    spells = replace(outcome.spells(Ending.CENSORED), horizon=math.inf)
    risk_sets = RiskSets(sample.data, spells, members)
    for rows, censoring in zip(risk_sets.rows, risk_sets.marginal().baselines, strict=True):
        if not len(censoring.times):
            continue
        yield from censoring.times[censoring(censoring.times) > -math.log(_LEAST_FOLLOWED)][:1]
        times = np.unique(outcome.time[rows])
        at_risk = count_at_risk(np.sort(outcome.time[rows]), times)
        lost = np.searchsorted(np.sort(outcome.time[rows[spells.ended[rows]]]), times)
        yield times[at_risk >= np.minimum(lost, FEWEST_AT_RISK)].max()


def _default_times(sample: Sample, outcome: Censored) -> np.ndarray:
    """Evenly spaced times up to a round one, or all the times that occur if those are fewer."""
    last = min(_well_followed(sample, outcome))
    occurring = np.unique(outcome.time[outcome.time <= last])
    if len(occurring) <= _DEFAULT_TIMES:
        return occurring
    digits = 1 - math.floor(math.log10(last))
    rounded = min(math.floor(last * 10.0**digits) / 10.0**digits, last)
    return np.minimum(np.linspace(0, rounded, _DEFAULT_TIMES + 1)[1:].round(digits + 2), last)
