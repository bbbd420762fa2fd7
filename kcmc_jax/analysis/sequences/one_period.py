"""A table of one period is one decision, and gets the very numbers that `analyze` gives it."""

from dataclasses import replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Logged, Policy
from kcmc_jax.analysis.estimands.policies import PolicyPair
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.reporting.periods import Periods
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.sequences.plans import compared_policies, in_period
from kcmc_jax.intake import DiscreteData
from kcmc_jax.intake.panel import Panel
from kcmc_jax.tables.table import Table

_NOTE = (
    "With one period, lasting and memoryless confounding are the same, and this is the report of "
    "analyze."
)


def without_plans(estimand: Estimand) -> Estimand:
    """The estimand with each list of one policy replaced by that policy."""
    if isinstance(estimand, PolicyPair):
        return type(estimand)(in_period(estimand.first, 0), in_period(estimand.second, 0))
    return in_period(estimand, 0) if isinstance(estimand, Policy) else estimand


def as_sequence(report: Report, table: Table, panel: Panel, record: dict[str, Any]) -> Report:
    """The report of `analyze` on the `table`, with what that of a sequence has besides."""
    curve = report._decision("analyze_sequence")
    policies = compared_policies(curve.estimand, curve.data)
    counts = [_counts(curve, policy, table.take(report.rows)) for policy in policies]
    return replace(
        report,
        notes=(*report.notes, _NOTE),
        settings=report.settings | record,
        _periods=Periods._of(policies, panel, counts),
    )


def _counts(curve: Curve, policy: Policy, table: Table) -> dict[str, Any]:
    data = curve.data
    assert isinstance(data, DiscreteData)
    members = curve.sample.population.members
    weighting = curve.nuisances.weighting
    ratio = 1.0 * members
    overlap = 1.0
    if not isinstance(policy, Logged):
        choices = members[:, None] * policy._probabilities(table, data.arms)
        ratio = data.at_action(choices) / weighting.mean_used
        fitted = weighting.propensities
        needed = fitted.taken[ratio > 0] if fitted.by_arm is None else fitted.by_arm[choices > 0]
        overlap = needed.min(initial=1.0)
    return {
        "units": members.sum(),
        "lost": 0,
        "followers": np.count_nonzero(ratio),
        "effective_size": data.design.effective_units(ratio) if ratio.any() else 0.0,
        "overlap": overlap,
    }
