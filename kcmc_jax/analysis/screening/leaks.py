"""Covariates that know the outcome or the treatment, and so cannot have preceded them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from kcmc_jax.analysis.screening.dependence import (
    constant_on,
    in_same_order,
    is_decided_by,
    mostly_in_order,
)
from kcmc_jax.analysis.screening.excerpt import Excerpt, correlation, run_starts
from kcmc_jax.support.warning import Doubt

# A copy of two equal arms with one row in eleven miscoded has this share of its variance from them.
_LEAST_ARM_SHARE = 2 / 3
_LEAST_DOSE_SHARE = 0.98
# With fewer units for each arm, the arms explain much of any column.
_FEWEST_ARM_UNITS = 15
# A flag that comes only with the event is a leak if it marks this share of the events, and leaves
# out this many. One that leaves out fewer may be the same state, measured before.
_LEAST_FLAGGED = 0.25
_FEWEST_UNFLAGGED = 20
# A row number predicts nothing honestly, so it needs only enough events to rule out chance.
_FEWEST_SORTED_EVENTS = 4
# A residual of this share of the outcome's deviation is only rounding.
_EXACT = 0.01

# The position of a column, and the end of a sentence that says what it knows.
Findings = Iterator[tuple[int, str]]


def leak_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    encoder = excerpt.sample.data.encoder
    owners = encoder.owners
    x = excerpt.covariates
    named = set()
    _, *parts = excerpt.sample.outcome.recorded
    excerpts = excerpt, *(Excerpt(replace(excerpt.sample, outcome=part)) for part in parts)
    for column, reason in chain.from_iterable(map(_knowing_outcome, excerpts)):
        if owners[column] not in named and not _is_reported_copy(excerpt, column):
            yield Doubt(
                "outcome_leak",
                f"The covariate {encoder.names[owners[column]]!r} {reason}. Adjusting for "
                "anything that is made from the outcome, or comes after it, hides the effect. "
                "Remove it, unless it was settled before the treatment.",
            )
        named.add(owners[column])
    # Outside a subgroup a covariate may well decide the treatment, which is why one was chosen.
    members = excerpt.sample.population.members[excerpt.rows]
    for column, reason in _knowing_treatment(excerpt, x.compress(members, axis=1), members):
        if owners[column] not in named:
            yield Doubt(
                "treatment_leak",
                f"The covariate {encoder.names[owners[column]]!r} {reason}, so few rows that are "
                "alike in it differ in their treatment. If it came first, keep it, and choose a "
                "subgroup with overlap. If it records the treatment or follows from it, remove it.",
            )
        named.add(owners[column])


def _is_reported_copy(excerpt: Excerpt, column: int) -> bool:
    """An exact copy has a warning of its own."""
    sample = excerpt.sample
    values = sample.data.covariates[:, column]
    return any(abs(correlation(values, x.values)) > 1 - 1e-9 for x in sample.outcome.recorded)


def _knowing_outcome(excerpt: Excerpt) -> Findings:
    x = excerpt.covariates
    y = excerpt.outcome
    outcome = excerpt.sample.outcome
    for row in y.argmin(), y.argmax():
        rows = y == y[row]
        value = outcome.values[excerpt.rows[row]]
        for column in constant_on(x, rows, excerpt.cluster):
            if _is_amount(x[column]) or _flags_the_event(x[column], rows):
                yield (
                    column,
                    f"hardly ever varies where the outcome {outcome.name!r} is {value:.12g}",
                )
    reason = (
        f"puts the rows in the order of the outcome {outcome.name!r}, as the row number of a "
        "sorted file does"
    )
    # Within arms covers a file that was sorted by the outcome alone, too.
    arm = excerpt.sample.data.arm[excerpt.rows]
    for column in in_same_order(x, y, arm, excerpt.cluster):
        # Two flags were compared above, on the rows of all arms together.
        if _is_amount(x[column]) or not outcome.is_binary:
            yield column, reason
    for column in _row_numbers(excerpt):
        is_sorted = in_same_order(x[[column]], y, arm, excerpt.cluster, _FEWEST_SORTED_EVENTS)
        if is_sorted or mostly_in_order(x[column], y):
            yield column, reason
    if outcome.is_binary:
        for column, category in excerpt.categories.items():
            if is_decided_by(category, 1 * (y == y.max()), excerpt.cluster):
                yield column, f"has categories that each fix the outcome {outcome.name!r}"
    yield from _adding_up(excerpt)


def _adding_up(excerpt: Excerpt) -> Findings:
    """Covariates of which the outcome is a sum, as a change is of the scores before and after."""
    slopes, left = excerpt.linear_fit(excerpt.outcome)
    sample = excerpt.sample
    owners = sample.data.encoder.owners
    parts = np.abs(slopes) > _EXACT
    if left.std() < _EXACT and len(named := np.unique(owners[parts])) > 1:
        column = int(np.abs(slopes).argmax())
        others = ", ".join(repr(sample.data.encoder.names[k]) for k in named if k != owners[column])
        yield column, f"gives the outcome {sample.outcome.name!r} exactly, together with {others}"


def _row_numbers(excerpt: Excerpt) -> Iterator[int]:
    """The columns whose values are whole and distinct, and span no more than the table's rows."""
    for number in excerpt.numbers:
        values = number.ascending
        fits = values[-1] - values[0] < excerpt.sample.data.table.size
        if fits and (values == values.round()).all() and np.diff(values).all():
            yield number.column


def _is_amount(values: np.ndarray) -> bool:
    return bool(((values != values.min()) & (values != values.max())).any())


def _flags_the_event(flag: np.ndarray, without: np.ndarray) -> bool:
    """A flag that only rules a rare event out, as sex does for a pregnancy, is an honest one."""
    events = np.count_nonzero(~without)
    flagged = np.count_nonzero(flag != flag[without.argmax()])
    if flagged == events:
        return True
    is_event = events < 2 * np.count_nonzero(without)
    return bool(is_event and _LEAST_FLAGGED * events <= flagged <= events - _FEWEST_UNFLAGGED)


def _knowing_treatment(excerpt: Excerpt, x: np.ndarray, rows: np.ndarray) -> Findings:
    data = excerpt.sample.data
    action = excerpt.action[rows]
    cluster = excerpt.cluster[rows]
    name = data.treatment_name
    if excerpt.count_units(rows) < _FEWEST_ARM_UNITS * max(data.arm_count, 2) or not np.ptp(action):
        return
    least = _LEAST_ARM_SHARE if excerpt.has_arms else _LEAST_DOSE_SHARE
    for column in np.flatnonzero(_explained_shares(x, action, excerpt.has_arms) > least).tolist():
        yield column, f"is a copy of the treatment {name!r}, or nearly one"
    for column in in_same_order(x, action, np.zeros(len(action), int), cluster):
        yield column, f"puts the rows in the order of the treatment {name!r}"
    if excerpt.has_arms:
        for column, category in excerpt.categories.items():
            if is_decided_by(category[rows], action, cluster):
                yield column, f"has categories that each fix the treatment {name!r}"
    for arm, label in enumerate(data.labels or ()):
        for column in constant_on(x, action == arm, cluster):
            # A flag that rules an arm out is a lack of overlap, which has its own warning.
            if _is_amount(x[column]):
                yield column, f"hardly ever varies where the treatment {name!r} is {label!r}"


def _explained_shares(x: np.ndarray, action: np.ndarray, has_arms: bool) -> np.ndarray:
    """The share of each column's variance that lies between the arms, or along the dose."""
    x = x - x[:, :1]  # so that a constant column is exactly 0
    x -= x.mean(axis=1, keepdims=True)
    if has_arms:
        order = np.argsort(action)
        starts = run_starts(action[order])
        sums = np.add.reduceat(x.take(order, axis=1), starts, axis=1)
        explained = sums**2 @ (1 / np.diff(starts, append=len(action)))
    else:
        dose = (action - action.mean()) / np.ptp(action)
        explained = (x @ dose) ** 2 / (dose @ dose)
    return explained / np.maximum(np.einsum("dm,dm->d", x, x), 1e-300)
