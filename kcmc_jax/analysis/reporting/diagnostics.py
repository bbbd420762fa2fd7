"""The warnings of a report: what puts its result in doubt."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.estimation.basis import ROWS_PER_COLUMN
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.dual_fit import TOP_ROWS
from kcmc_jax.analysis.estimation.ends import Bound
from kcmc_jax.analysis.estimation.scores import Estimator
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.outcomes import Censored
from kcmc_jax.analysis.reporting.bias import bias_warnings
from kcmc_jax.analysis.reporting.follow_up import follow_up_warnings
from kcmc_jax.analysis.reporting.last_check import last_check
from kcmc_jax.analysis.reporting.overlap import overlap_warnings
from kcmc_jax.analysis.reporting.tails import tail_warnings
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import Model
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.warning import Doubt

_MOST_TOP_SHARE = 0.5
_FEWEST_CLUSTERS = 20
_FEWEST_EFFECTIVE_UNITS = 10
_FEWEST_EVENTS = 10
_LEAST_FREEDOM = 4


def find_warnings(curve: Curve) -> list[Doubt]:
    return [
        *curve.data.warnings,
        *copy_warnings(curve.sample),
        *bias_warnings(curve),
        *overlap_warnings(curve),
        *follow_up_warnings(curve),
        *(doubt for each in curve.estimators for doubt in _crowded_basis(each[0], curve.model)),
        *_small_sample(curve),
        *_heavy_tail(curve),
        *_solves(curve),
        *last_check(curve),
    ]


def group_warnings(curve: Curve) -> list[Doubt]:
    """Those of the warnings that depend on the rows which a result is for."""
    checks = overlap_warnings, follow_up_warnings, _small_sample, _heavy_tail, _solves, last_check
    return [doubt for check in checks for doubt in check(curve)]


def copy_warnings(sample: Sample) -> Iterator[Doubt]:
    """The outcome among the covariates, under another name, makes any effect vanish."""
    data = sample.data
    y = data.weight * np.array([each.standard for each in sample.outcome.recorded])
    spread = np.sqrt(np.einsum("n,nd,nd->d", data.weight, data.covariates, data.covariates))
    copied = np.abs(y @ data.covariates).max(axis=0) > (1 - 1e-9) * np.sqrt(len(data)) * spread
    for owner in np.unique(data.encoder.owners[copied]):
        name = data.encoder.names[owner]
        yield Doubt("outcome_copy", f"The covariate {name!r} is a copy of the outcome. Remove it.")


def _crowded_basis(estimator: Estimator, model: Model) -> Iterator[Doubt]:
    if not estimator.basis_size(model):
        return
    basis = estimator.basis
    columns = 1 + basis.widths
    rows = basis.group_rows
    crowded = np.isin(basis.group, np.flatnonzero(rows < ROWS_PER_COLUMN * columns))
    mass = (
        np.abs(estimator.functional.target)
        / estimator.logging_prob
        * estimator.sample.design.weight
    )
    # A sliver of the policy with few rows, as where a contrast changes sign, does no harm.
    if mass[crowded].sum() > mass.sum() / 20:
        worst = np.argmin(rows / columns)
        yield Doubt(
            "large_basis",
            f"The basis is too large for the rows: one arm has {columns[worst]:,} column(s) for "
            f"{rows[worst]:,} rows, where {ROWS_PER_COLUMN} rows a column are needed. Bounds "
            "fitted in sample are then too narrow, and those out of fold are noisy. Use fewer "
            "features, or merge rare arms.",
        )


def _small_sample(curve: Curve) -> Iterator[Doubt]:
    # Count within each arm and in the population: an ATT may rest on three treated towns of 100.
    parts = [rows for each in curve.estimators for rows, _ in each[0].functional.parts()]
    parts.append(curve.estimand._population(curve.sample) > 0)
    return small_sample_warnings(curve.sample, parts, curve.raw_estimate.freedom)


def _heavy_tail(curve: Curve) -> Iterator[Doubt]:
    weights = curve.outcome_weights(curve.nuisances.weighting.fitted.taken)
    predicted = curve.nuisances.outcome.predictions[0].mean
    return tail_warnings(curve.sample, predicted, [weights > 0, weights < 0])


def small_sample_warnings(
    sample: Sample, parts: list[np.ndarray], freedom: float
) -> Iterator[Doubt]:
    """Whether any of these sets of rows has too few units or events for an interval."""
    clusters = min(sample.design.count_units(rows) for rows in parts)
    units = min(sample.design.effective_units(rows) for rows in parts)
    events = min(_events(sample.outcome.values[rows]) for rows in parts)
    remedy = "Read them as rough, or gather more"
    if clusters < _FEWEST_CLUSTERS:
        cause = f"only {clusters} independent rows or clusters"
    elif units < _FEWEST_EFFECTIVE_UNITS:
        cause = (
            f"only {units:.1f} effective units, as a few rows or clusters hold most of the weight"
        )
    elif events < _FEWEST_EVENTS and not sample.outcome.is_constant:
        rarer = "outcome" if sample.outcome.is_binary else "outcomes"
        few = f"only {events} row(s) with the rarer {rarer}"
        cause = few if events else "rows that all have the same outcome"
        if isinstance(sample.outcome, Censored):
            cause = f"few events, or few rows without one ({events} in one arm)"
        remedy = "The bounds allow for no unseen event, so read the intervals, or gather more"
    elif freedom < _LEAST_FREEDOM:
        cause = f"a few extreme rows or clusters ({freedom:.1f} degrees of freedom)"
        remedy = "Check them for wild outcomes and large weights, or gather more"
    else:
        return
    yield Doubt(
        "small_sample",
        f"Part of the result rests on {cause}, so the intervals may be too narrow. {remedy} data.",
    )


def _events(outcome: np.ndarray) -> int:
    """The rows whose outcome is not the commonest, such as deaths; counted only until enough."""
    for values in outcome[:1000], outcome:
        events = len(values) - int(np.unique(values, return_counts=True)[1].max())
        if events >= _FEWEST_EVENTS:
            break
    return events


def _sides(curve: SensitivityCurve) -> list[tuple[float | None, Bound]]:
    return [(x, curve.raw_bound(x, sign)) for x in curve.levels for sign in SIDES.values()]


def convergence_warnings(curve: SensitivityCurve) -> Iterator[Doubt]:
    if failed := {level: end.failure for level, end in _sides(curve) if end.failure}:
        yield Doubt(
            "not_converged",
            f"A solve did not converge{curve.where(failed)}, so that bound may be wider than it "
            f"need be. {next(iter(failed.values()))}",
        )


def _solves(curve: Curve) -> Iterator[Doubt]:
    yield from convergence_warnings(curve)
    ends = _sides(curve)
    if heavy := [level for level, end in ends if end.top_share > _MOST_TOP_SHARE]:
        share = min(max(end.top_share for _, end in ends), 1)
        advice = "Add a box, as in Tan(3) & KL(0.1)." if curve.model.box is None else "Check them."
        yield Doubt(
            "fragile_bound",
            f"A few rows carry the bound{curve.where(heavy)}: {TOP_ROWS} rows make up {share:.0%} "
            f"of its distance from the estimate, so it is fragile. {advice}",
        )
    elif _follows_extremes(curve) and any(end.top_share for _, end in ends):
        yield Doubt(
            "unbounded_weights",
            "Under this divergence alone, a few rows with extreme outcomes can take any weight. "
            "If outcomes are unbounded the bounds drift outward as rows are added, which the "
            "intervals do not show. Add a box, as in Tan(3) & KL(0.1).",
        )


def _follows_extremes(curve: Curve) -> bool:
    """Where f grows only linearly, weight costs no more for being piled on a single row."""
    box = curve.model.box
    divergence = curve.model.divergence
    if box is not None or divergence is None or curve.sample.outcome.is_bounded:
        return False
    return bool(np.isfinite(divergence.max_slope))
