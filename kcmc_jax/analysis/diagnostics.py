"""What a reader must know: warnings that put a result in doubt, and notes that do not."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.basis import ROWS_PER_COLUMN
from kcmc_jax.analysis.curve import Curve
from kcmc_jax.analysis.duals import TOP_ROWS
from kcmc_jax.analysis.estimators import Estimator

SIDES = {"lower": 1, "upper": -1}

# Overlap is poor if the weights π/p leave less than this share of the rows' effective size,
_LEAST_EFFECTIVE_SHARE = 0.05
# or one row has more than this share of them,
_MOST_ON_ONE_ROW = 0.5
# or over this share of the policy goes to actions that had this chance, relative to an even draw.
_MOST_UNSUPPORTED, _NO_CHANCE = 0.01, 0.002
_MOST_TOP_SHARE = 0.5
_FEWEST_CLUSTERS = 20


def find_warnings(curve: Curve) -> list[str]:
    estimator = curve.estimator
    return [*_overlap(estimator), *_sample_size(estimator), *_solves(curve)]


def find_notes(curve: Curve) -> list[str]:
    estimator = curve.estimator
    notes = [*estimator.study.notes, *estimator.logging.notes]
    if estimator.settings.estimator != "augmented":
        notes.append(
            "The standard errors treat the propensity as known, which is usually conservative "
            "when it was fitted."
        )
    low, high = curve.limits
    held, crossed = [], []
    for level in curve.levels:
        for sign in SIDES.values():
            value, interval = curve.end(level, sign).value, curve.interval(level, sign)
            if low < high and (interval in (low, high) or not low <= value <= high):
                held.append(level)
            elif (
                sign * (value - curve.bound(level, sign)) > 1e-6 * curve.end(None, 0).standard_error
            ):
                crossed.append(level)
    if held:
        notes.append(
            f"The limits [{low:.6g}, {high:.6g}] that the outcome's range sets bind"
            f"{_where(curve, held)}: bounds and intervals are held within them."
        )
    if crossed:
        notes.append(
            f"Noise put a bound past the estimate{_where(curve, crossed)}; it is held there."
        )
    return notes


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def _overlap(estimator: Estimator) -> Iterator[str]:
    study, estimand, logging = estimator.study, estimator.estimand, estimator.logging
    ratio, causes, sizes = np.abs(estimand.target) / logging.taken, [], []
    for rows, mass in estimand.parts():
        weights = study.weight * ratio * rows
        size, top = effective_size(weights), weights.argmax()
        sizes.append((size, int(rows.sum())))
        dominant = weights[top] > _MOST_ON_ONE_ROW * weights.sum()
        if dominant or size < _LEAST_EFFECTIVE_SHARE * effective_size(study.weight[rows]):
            causes.append(
                f"row {study.table.rows[top]}, with a logging probability of "
                f"{logging.taken[top]:.2g}, has {weights[top] / weights.sum():.0%} of the weight"
            )
        # The weights average to the policy's mass if p is right and covers the policy.
        excess, total = ratio * rows - mass, study.mean(mass)
        if abs(study.mean(excess)) > max(5 * study.standard_error(excess), total / 4):
            causes.append(
                f"the weights add up to {1 + study.mean(excess) / total:.2f} times their due, so "
                "either the logging probabilities are not those of the actions taken or the policy "
                "goes where the logs do not"
            )
    if (share := _unsupported_share(estimator)) > _MOST_UNSUPPORTED:
        causes.append(
            f"{share:.0%} of the policy falls on actions that are all but never logged there"
        )
    if causes:
        size, count = min(sizes)
        yield (
            f"Poor overlap: {'; '.join(causes)}. The effective sample size is {size:,.1f} of "
            f"{count:,} rows. Consider a subgroup in which every action occurs, or clip=."
        )


def _unsupported_share(estimator: Estimator) -> float:
    study, estimand, chances = estimator.study, estimator.estimand, estimator.logging.propensity
    if not estimand.by_arm.any():
        return 0.0
    unsupported = np.zeros(estimand.by_arm.shape, bool)
    if chances is not None:
        unsupported = chances < _NO_CHANCE / chances.shape[1]
    for part in (estimand.by_arm > 0, estimand.by_arm < 0):
        logged = study.action[part[np.arange(len(study)), study.action]]
        unsupported |= part & (np.bincount(logged, minlength=part.shape[1]) == 0)
    mass = np.abs(estimand.by_arm)
    return study.mean((mass * unsupported).sum(axis=1)) / study.mean(mass.sum(axis=1))


def _sample_size(estimator: Estimator) -> Iterator[str]:
    study, basis = estimator.study, estimator.basis
    columns, rows = 1 + basis.widths, basis.group_rows
    crowded = rows < ROWS_PER_COLUMN * columns
    mass = np.abs(estimator.estimand.target) / estimator.logging.taken * study.weight
    # A sliver of the policy with few rows, as where a contrast changes sign, does no harm.
    if (
        crowded.any()
        and mass[np.isin(basis.group, np.flatnonzero(crowded))].sum() > mass.sum() / 20
    ):
        worst = np.argmin(rows / columns)
        yield (
            f"The basis is too large for the rows: one arm has {columns[worst]:,} column(s) for "
            f"{rows[worst]:,} rows, where {ROWS_PER_COLUMN} rows a column are needed. Bounds fitted "
            "in sample are then too narrow, and those out of fold are noisy. Use fewer features, "
            "or merge rare arms."
        )
    clusters = len(np.unique(study.cluster[study.subgroup]))
    if clusters < _FEWEST_CLUSTERS:
        yield f"With only {clusters} independent rows or clusters, the intervals are too narrow."


def _solves(curve: Curve) -> Iterator[str]:
    ends = [(level, curve.end(level, sign)) for level in curve.levels for sign in SIDES.values()]
    if failed := [(level, end.failure) for level, end in ends if end.failure]:
        yield (
            f"A solve did not converge{_where(curve, [level for level, _ in failed])}, so that bound "
            f"may be wider than it need be. {failed[0][1]}"
        )
    if heavy := [(level, end.top_share) for level, end in ends if end.top_share > _MOST_TOP_SHARE]:
        advice = "Add a box, as in Tan(3) & KL(0.1)." if curve.model.box is None else "Check them."
        yield (
            f"A few rows carry the bound{_where(curve, [level for level, _ in heavy])}: {TOP_ROWS} "
            f"rows make up {min(max(share for _, share in heavy), 1):.0%} of its distance from the "
            f"estimate, so it is fragile. {advice}"
        )


def _where(curve: Curve, levels: list[float | None]) -> str:
    if curve.parameter is None:
        return ""
    return f" at {curve.parameter} = " + ", ".join(f"{level:g}" for level in dict.fromkeys(levels))
