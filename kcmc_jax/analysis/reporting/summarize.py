"""The last stage: from a solved curve, or from the reports of imputations, to a report."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.pooled import pooled
from kcmc_jax.analysis.reporting.describe import wording_of
from kcmc_jax.analysis.reporting.diagnostics import find_warnings
from kcmc_jax.analysis.reporting.notes import analysis_notes, find_notes, held_notes
from kcmc_jax.analysis.reporting.pooling import imputed_note, pooled_notes, pooled_warnings
from kcmc_jax.analysis.reporting.report import Report


def summarize(curve: Curve, settings: dict[str, Any], progress: bool) -> Report:
    """A report of the curve at its own levels, with the diagnostics."""
    propensities = curve.nuisances.weighting.propensities
    return Report(
        estimand=curve.name,
        degrees_of_freedom=curve.raw_estimate.freedom,
        basis_size=curve.first.basis_size(curve.model),
        rows=curve.data.table.rows.copy(),
        arms=curve.data.labels,
        logging_prob=propensities.taken.copy(),
        propensity=copy.copy(propensities.by_arm),
        learners=curve.nuisances.learners,
        warnings=tuple(find_warnings(curve)),
        notes=tuple(find_notes(curve)),
        settings=settings,
        _wording=wording_of(curve),
        _curve=curve,
        _progress=progress,
        **curve.fields(),
    )


def pool_reports(reports: Sequence[Report]) -> Report:
    """One report from those of several imputations. Its learners are those of the first."""
    first = reports[0]
    parts = [report._decision("analyze") for report in reports]
    curve = pooled(parts)
    notes = [*pooled_notes(list(map(analysis_notes, parts))), *held_notes(curve)]
    notes.insert(0, imputed_note([part.sample for part in parts]))
    propensities = [report.propensity for report in reports if report.propensity is not None]
    return replace(
        first,
        estimand=curve.name,
        degrees_of_freedom=curve.raw_estimate.freedom,
        logging_prob=np.mean([report.logging_prob for report in reports], axis=0),
        propensity=np.mean(propensities, axis=0) if propensities else None,
        warnings=tuple(pooled_warnings([report.warnings for report in reports])),
        notes=tuple(notes),
        settings=first.settings | {"imputations": len(reports)},
        _wording=wording_of(curve),
        _curve=curve,
        **curve.fields(),
    )
