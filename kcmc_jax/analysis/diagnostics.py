"""The warnings of a report: what puts its result in doubt."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.basis import ROWS_PER_COLUMN
from kcmc_jax.analysis.curve import SIDES, Curve
from kcmc_jax.analysis.duals import TOP_ROWS
from kcmc_jax.analysis.estimators import Estimator
from kcmc_jax.analysis.outcome import has_two_values, standard_unit
from kcmc_jax.analysis.overlap import misfit_warnings, overlap_warnings
from kcmc_jax.analysis.study import Study

_MOST_TOP_SHARE = 0.5
_FEWEST_CLUSTERS = 20
_FEWEST_EVENTS = 5


def find_warnings(curve: Curve) -> list[str]:
    estimator = curve.estimator
    return [
        *_copies(estimator.study),
        *misfit_warnings(estimator.study),
        *overlap_warnings(estimator),
        *_crowded_basis(estimator),
        *_small_sample(estimator),
        *_solves(curve),
    ]


def _copies(study: Study) -> Iterator[str]:
    """The outcome among the covariates, under another name, makes any effect vanish."""
    center, scale = standard_unit(study)
    y = study.weight * (study.outcome - center) / scale
    spread = np.sqrt(np.einsum("n,nd,nd->d", study.weight, study.covariates, study.covariates))
    copied = np.abs(y @ study.covariates) > (1 - 1e-9) * np.sqrt(len(study)) * spread
    for owner in np.unique(study.encoder.owners[copied]):
        yield f"The covariate {study.encoder.names[owner]!r} is a copy of the outcome. Remove it."


def _crowded_basis(estimator: Estimator) -> Iterator[str]:
    basis = estimator.basis
    columns, rows = 1 + basis.widths, basis.group_rows
    crowded = np.isin(basis.group, np.flatnonzero(rows < ROWS_PER_COLUMN * columns))
    mass = np.abs(estimator.estimand.target) / estimator.logging.taken * estimator.study.weight
    # A sliver of the policy with few rows, as where a contrast changes sign, does no harm.
    if mass[crowded].sum() > mass.sum() / 20:
        worst = np.argmin(rows / columns)
        yield (
            f"The basis is too large for the rows: one arm has {columns[worst]:,} column(s) for "
            f"{rows[worst]:,} rows, where {ROWS_PER_COLUMN} rows a column are needed. Bounds "
            "fitted in sample are then too narrow, and those out of fold are noisy. Use fewer "
            "features, or merge rare arms."
        )


def _small_sample(estimator: Estimator) -> Iterator[str]:
    study, estimand = estimator.study, estimator.estimand
    # Three treated towns among a hundred are three, and so are three treated rows for an ATT.
    parts = [estimand.population > 0, *(rows for rows, _ in estimand.parts())]
    clusters = min(len(np.unique(study.cluster[rows])) for rows in parts)
    high = study.outcome == study.outcome.max()
    events = min(min((rows & high).sum(), (rows & ~high).sum()) for rows in parts)
    if clusters < _FEWEST_CLUSTERS:
        cause = f"only {clusters} independent rows or clusters"
    elif events < _FEWEST_EVENTS and has_two_values(study.outcome):
        cause = f"only {events} row(s) with the rarer outcome"
    else:
        return
    yield f"Part of the result rests on {cause}, so the intervals are too narrow."


def _solves(curve: Curve) -> Iterator[str]:
    ends = [(level, curve.end(level, sign)) for level in curve.levels for sign in SIDES.values()]
    if failed := {level: end.failure for level, end in ends if end.failure}:
        yield (
            f"A solve did not converge{curve.where(failed)}, so that bound may be wider than it "
            f"need be. {next(iter(failed.values()))}"
        )
    if heavy := [level for level, end in ends if end.top_share > _MOST_TOP_SHARE]:
        share = min(max(end.top_share for _, end in ends), 1)
        advice = "Add a box, as in Tan(3) & KL(0.1)." if curve.model.box is None else "Check them."
        yield (
            f"A few rows carry the bound{curve.where(heavy)}: {TOP_ROWS} rows make up {share:.0%} "
            f"of its distance from the estimate, so it is fragile. {advice}"
        )
    elif _follows_extremes(curve) and any(end.top_share for _, end in ends):
        yield (
            "Under this divergence alone, a few rows with extreme outcomes can take any weight. "
            "If outcomes are unbounded the bounds drift outward as rows are added, which the "
            "intervals do not show. Add a box, as in Tan(3) & KL(0.1)."
        )


def _follows_extremes(curve: Curve) -> bool:
    """Where f grows only linearly, weight costs no more for being piled on a single row."""
    box, divergence = curve.model.box, curve.model.divergence
    if box is not None or divergence is None or has_two_values(curve.estimator.study.outcome):
        return False
    return bool(np.isfinite(divergence.max_slope))
