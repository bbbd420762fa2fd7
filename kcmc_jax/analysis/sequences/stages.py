"""The work of `analyze_sequence`, from checked trajectories to a report."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, get_args

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Policy
from kcmc_jax.analysis.estimands.ratios import Ratio
from kcmc_jax.analysis.question import DEFAULT_LEVELS, check_methods, check_model
from kcmc_jax.analysis.reporting.describe import plain_settings, wording_of
from kcmc_jax.analysis.reporting.diagnostics import copy_warnings
from kcmc_jax.analysis.reporting.periods import Periods
from kcmc_jax.analysis.reporting.summary import describe_sample
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.screening import policy_doubts, table_doubts
from kcmc_jax.analysis.sequences.curve import Confounding, SequenceCurve
from kcmc_jax.analysis.sequences.diagnostics import sequence_warnings, why_unknown
from kcmc_jax.analysis.sequences.fitting import Fitter, SequenceFit
from kcmc_jax.analysis.sequences.history import DEFAULT_DEPTH, History
from kcmc_jax.analysis.sequences.notes import PER_PERIOD, sequence_notes
from kcmc_jax.analysis.sequences.older_past import history_warnings
from kcmc_jax.analysis.sequences.plans import compared_policies, in_period
from kcmc_jax.analysis.sequences.reading import Trajectories
from kcmc_jax.analysis.sequences.report import SequenceReport
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.learners import Learner, is_frozen, model_warnings
from kcmc_jax.models import LikelihoodRatio, Model, Tan
from kcmc_jax.support.checks import SIDES, check_count, enforce, plain_scalar
from kcmc_jax.support.progress import progress_shares
from kcmc_jax.support.threads import MOST_SHARED_ROWS, fitting_context, parallel_map

# The time of one side's solves over all periods, as a share of that of the fits.
_SOLVE_SHARE = 0.08


def read_model(model: Model | None) -> Model:
    if model is None:
        return Tan(DEFAULT_LEVELS)
    if isinstance(model, Model) and not isinstance(model, Tan | LikelihoodRatio):
        kind = "a Box" if model.divergence is None else "a divergence"
        raise ValueError(
            f"analyze_sequence does not take {kind}, as in {model!r}. Use Tan or LikelihoodRatio, "
            "whose level holds in each period."
        )
    return model


def read_depth(history: Any, confounding: Any) -> int:
    """Check the two arguments that say how the periods hang together, and return the first."""
    if not (isinstance(confounding, str) and confounding in get_args(Confounding)):
        raise ValueError(f'confounding must be "lasting" or "memoryless", not {confounding!r}.')
    if history is None:
        return DEFAULT_DEPTH
    check_count("history", plain_scalar(history), least=0)
    return int(history)


def run_sequence_stages(
    trajectories: Trajectories,
    estimand: Estimand,
    model: Model,
    confounding: Confounding,
    depth: int,
    settings: Settings,
    record: dict[str, Any],
) -> SequenceReport:
    """`record` is the part of the report's settings that only a sequence has."""
    policies = compared_policies(estimand, trajectories.data)
    units = _checked(trajectories.units, estimand, policies, model, settings)
    panel = trajectories.panel
    has_models = any(x is not None for x in (units.data.propensity_model, settings.outcome_model))
    history = History(trajectories, depth, has_models)
    fitter = Fitter(
        history=history,
        policies=policies,
        model=model,
        is_lasting=confounding == "lasting",
        settings=settings,
    )
    sides = 2 * np.size(model.level)
    stages = [(1.0, 2.0 * panel.period_count), (_SOLVE_SHARE * sides, sides)]
    with (
        fitting_context(settings.n_jobs),
        progress_shares("analyze_sequence", stages, settings.progress) as (fitting, solving),
    ):
        fit = fitter.fit(fitting.advance)
        curve = SequenceCurve(
            sample=units.warning(*history_warnings(history, fit, fitter.weights_by_state)),
            estimand=estimand,
            model=model,
            confidence=settings.confidence,
            n_jobs=settings.n_jobs,
            policies=policies,
            paths=fit.paths,
            periods=[panel.describe_period(k) for k in range(panel.period_count)],
            confounding=confounding,
            totals=trajectories.limits,
            solver=settings.solver,
        )
        if doubt := why_unknown(curve):
            raise ValueError(str(doubt))

        def solve(end: tuple[float | None, int]) -> None:
            curve.raw_bound(*end)
            solving.advance()

        parallel_map(solve, product(curve.levels, SIDES.values()), len(units) <= MOST_SHARED_ROWS)
        return _summarize(curve, history, fit, settings, record)


def _checked(
    units: Sample, estimand: Estimand, policies: Sequence[Policy], model: Model, settings: Settings
) -> Sample:
    """Make every check that needs no fit. The first period is screened as one decision."""
    check_model(units.data, model)
    enforce(model._requirements())
    check_methods(units, settings)
    if settings.outcome_model is not None and is_frozen(settings.outcome_model):
        raise ValueError(
            "outcome_model is already fitted, but each period has its own outcome to predict. "
            "Pass a model that is not fitted."
        )
    if isinstance(estimand, Ratio):
        try:
            estimand._check_outcome(units)
        except ValueError as error:
            raise ValueError(
                f"{error} Here each unit counts as one row, its first, whose outcome is its "
                f"{units.outcome.name}. See also the argument aggregate."
            ) from None
    # The unit's column says which rows belong together, and a few states make many rows alike.
    doubts = (doubt for doubt in table_doubts(units) if doubt.code != "repeated_rows")
    units = units.warning(*doubts, *estimand._doubts(units), *copy_warnings(units))
    for policy in policies:
        units = units.warning(*policy_doubts(units, in_period(policy, 0)._inputs()))
    return units


def _summarize(
    curve: SequenceCurve,
    history: History,
    fit: SequenceFit,
    settings: Settings,
    record: dict[str, Any],
) -> SequenceReport:
    trajectories = history.trajectories
    data = curve.data
    first = fit.periods[0].repeats
    treated, control = curve.estimand._compared(data)
    plain = plain_settings(curve.sample, curve.model, settings, _source(fit), len(first))
    plain |= record | {
        "outcome": trajectories.courses.name,
        "policy": repr(curve.estimand),
        "treated": treated,
        "control": control,
    }
    wording = replace(
        wording_of(curve),
        dropout=False,
        binary=fit.decisions[0][-1].regression.outcome.is_binary,
        counted="units",
        sample=describe_sample(curve.sample, f"units ({len(trajectories.data):,} rows)"),
        per_period=PER_PERIOD[curve.confounding],
    )
    has_chances = data.logging_prob is None or trajectories.data.propensity is not None
    counts = [vars(support) for support in curve.supports]
    misplaced = model_warnings(fit.periods[-1].data, settings.outcome_model, ())
    return SequenceReport(
        estimand=curve.name,
        degrees_of_freedom=curve.raw_estimate.freedom,
        basis_size=0,
        rows=data.table.rows.copy(),
        arms=data.labels,
        logging_prob=np.mean([period.taken for period in first], axis=0),
        propensity=np.mean([period.chances for period in first], axis=0) if has_chances else None,
        learners=_learners(fit),
        warnings=(*data.warnings, *misplaced, *sequence_warnings(curve)),
        notes=tuple(sequence_notes(curve, history, fit, settings)),
        settings=plain,
        _wording=wording,
        _curve=curve,
        _progress=settings.progress,
        _periods=Periods._of(curve.policies, trajectories.panel, counts),
        _rows_used=len(trajectories.data),
        **curve.fields(),
    )


def _source(fit: SequenceFit) -> str:
    """Where the propensities come from, in the period whose fit had the most to go on."""
    fitted = (period for period in fit.periods if period.treatment.source)
    best = max(
        fitted, key=lambda period: (period.learner.has_columns, len(period.data)), default=None
    )
    if best is None:
        return "one arm in each period"
    source = best.treatment.source
    return source if source == "given" else f"in each period, {source}"


def _learners(fit: SequenceFit) -> dict[str, tuple[Learner, ...]]:
    """The outcome's are those of the last period, the only one that predicts a recorded outcome."""
    tried = {
        "propensity": _averaged(period.treatment.learners for period in fit.periods),
        "dropout": _averaged(period.loss_learners for period in fit.periods),
        "outcome": _averaged(x[-1].regression.fit.regression.learners for x in fit.decisions),
    }
    return {name: learners for name, learners in tried.items() if learners}


def _averaged(fits: Iterable[tuple[Learner, ...]]) -> tuple[Learner, ...]:
    """Each learner's mean loss where it was tried, and its mean weight over all the fits."""
    made = [fit for fit in fits if fit]
    by_name: dict[str, list[Learner]] = {}
    for learner in (learner for fit in made for learner in fit):
        by_name.setdefault(learner.name, []).append(learner)
    return tuple(
        Learner(
            name, float(np.mean([x.loss for x in found])), sum(x.weight for x in found) / len(made)
        )
        for name, found in by_name.items()
    )
