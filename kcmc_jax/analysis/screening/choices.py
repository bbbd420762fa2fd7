"""Subgroups, policies and costs that were made from the outcome or the treatment.

All must depend on the covariates alone. One that does may still go closely with the outcome, so
it is suspected only if it follows the outcome exactly, and the covariates do not account for that.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kcmc_jax.analysis.outcomes import Censored
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.screening.dependence import constant_on, in_same_order
from kcmc_jax.analysis.screening.excerpt import Excerpt, correlation, standardized
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.notation import KnownColumn

# A subgroup ends at a wall if so many members would be expected beyond it, and there are none.
_FEWEST_EXPECTED = 20
# Its outermost members are then as dense as the others. Those of an honest one thin out.
_EDGE_MEMBERS = 10
_LEAST_EDGE_DENSITY = 0.4
# What is left after a linear fit on the covariates: of an honest choice, little that goes with the
# outcome, and of a rounded dose, nearly all that is left of the dose.
_LEAST_CORRELATION = 0.15
_LEAST_SIGNIFICANCE = 5.0
_LEAST_DOSE_CORRELATION = 0.98
# A cut in an outcome is ranked about 0.985 right by a predictor that has a correlation of 0.95.
_LEAST_RANKED = 0.992
_MOST_GROUPS = 10


def subgroup_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    sample = excerpt.sample
    if sample.population.has_all_rows:
        return
    if source := _source_of(excerpt, sample.population.members[excerpt.rows]):
        yield _selection_doubt(f"The subgroup, {sample.data.arguments['subgroup']},", source)


def group_doubts(sample: Sample, codes: np.ndarray) -> Iterator[Doubt]:
    """The same for the groups of a report, where a code of -1 is for a row outside all of them."""
    members = codes >= 0
    excerpt = Excerpt(sample if members.all() else sample.take(members))
    codes = codes[members][excerpt.rows]
    for code in np.argsort(-np.bincount(codes), kind="stable")[:_MOST_GROUPS]:
        if source := _source_of(excerpt, codes == code):
            yield _selection_doubt("The array of groups", source)
            return


def _selection_doubt(subject: str, source: str) -> Doubt:
    return Doubt(
        "subgroup_leak",
        f"{subject} seems to be made from {source}. If so, its rows are not comparable between "
        "treatments, and the result is biased at every level. Choose the rows by the "
        "covariates alone.",
    )


def _source_of(excerpt: Excerpt, members: np.ndarray) -> str:
    """In words, the outcome or the treatment if the members were chosen by it."""
    if members.all() or not members.any():
        return ""
    data = excerpt.sample.data
    outcome = f"the outcome {excerpt.sample.outcome.name!r}"
    treatment = f"the treatment {data.treatment_name!r}"
    everyone = np.ones(len(excerpt), bool)
    y = excerpt.outcome
    # A subgroup of both tails ends at a wall in the distance from the middle of the rest.
    middle = (y[~members].min() + y[~members].max()) / 2
    trials = [(outcome, y, everyone), (outcome, np.abs(y - middle), everyone)]
    if excerpt.has_arms:
        arms = np.bincount(excerpt.action)
        absent = np.bincount(excerpt.action[members], minlength=len(arms)) == 0
        trials.insert(0, (treatment, 1.0 * absent[excerpt.action], everyone))
        largest = np.argsort(-arms, kind="stable")[:2]
        trials += [(outcome, y, excerpt.action == arm) for arm in largest]
    else:
        trials.append((treatment, excerpt.treatment, everyone))
    for source, target, rows in trials:
        if _is_cut_by(excerpt, target, members, rows):
            return source
    # With all cases and a sample of the others, it is the rows left out that end at a wall.
    if _is_cut_by(excerpt, y, ~members, everyone):
        return outcome
    if _is_cut_by_follow_up(excerpt, members):
        return outcome
    # A cut in the outcome less a baseline, as for "those who improved", makes no wall in either.
    choice = 1.0 * members
    is_cut = _follows_a_score(excerpt, choice, beside=y) and not _is_honest(excerpt, choice, y)
    if is_cut and min(map(excerpt.count_units, (members, ~members))) >= _FEWEST_EXPECTED:
        return outcome
    return ""


def _is_cut_by_follow_up(excerpt: Excerpt, members: np.ndarray) -> bool:
    """As for those who lasted a year, or died. Late entrants rightly end at a wall from above."""
    outcome = excerpt.sample.outcome
    if not isinstance(outcome, Censored):
        return False
    _, time, event = (part.values[excerpt.rows] for part in outcome.recorded)
    everyone = np.ones(len(excerpt), bool)
    short = _beyond_wall(excerpt, time, members, everyone)
    if short is not None and not _is_honest(excerpt, 1.0 * members, 1.0 * short):
        return True
    return _is_cut_by(excerpt, event, members, everyone)


def _is_cut_by(excerpt: Excerpt, target: np.ndarray, members: np.ndarray, rows: np.ndarray) -> bool:
    walls = (_beyond_wall(excerpt, side, members, rows) for side in (target, -target))
    return any(
        beyond is not None and not _is_honest(excerpt, 1.0 * members, 1.0 * beyond)
        for beyond in walls
    )


def _beyond_wall(
    excerpt: Excerpt, target: np.ndarray, members: np.ndarray, rows: np.ndarray
) -> np.ndarray | None:
    """Those of the `rows` whose target is below every member's, if the members end abruptly."""
    inside = np.sort(target[members & rows])
    if len(inside) < _FEWEST_EXPECTED:
        return None
    beyond = rows & (target < inside[0])
    density = len(inside) / np.count_nonzero(rows & ~beyond)
    edge = rows & ~beyond & (target <= inside[_EDGE_MEMBERS - 1])
    if members[edge].mean() < _LEAST_EDGE_DENSITY * density:
        return None
    units = excerpt.count_units(beyond)
    # Where no other row is left out, as when outliers are dropped, fewer rows tell as much.
    is_clear = units >= _EDGE_MEMBERS if density == 1 else units * density >= _FEWEST_EXPECTED
    return beyond if is_clear else None


def _is_honest(excerpt: Excerpt, choice: np.ndarray, target: np.ndarray) -> bool:
    """Whether the covariates account for the way in which a choice goes with a target."""
    least = max(_LEAST_CORRELATION, _LEAST_SIGNIFICANCE / np.sqrt(len(excerpt)))
    if _follows_a_covariate(excerpt, choice) or _follows_a_score(excerpt, choice):
        return True
    return _partial(excerpt, choice, target) < least


def _follows_a_score(
    excerpt: Excerpt, choice: np.ndarray, beside: np.ndarray | None = None
) -> bool:
    """Whether a linear fit ranks nearly every row of its higher values above the others.

    The fit is on the covariates, and on any column `beside` them.
    """
    left = excerpt.linear_fit(choice)[1]
    score = choice - left
    if beside is not None:
        further = standardized(excerpt.linear_fit(beside)[1])
        score += further * (further @ left) / len(left)
    is_high = choice > choice.mean()
    others = np.sort(score[~is_high])
    return bool(np.searchsorted(others, score[is_high]).mean() > _LEAST_RANKED * len(others))


def _follows_a_covariate(excerpt: Excerpt, choice: np.ndarray) -> bool:
    """Whether it is a rising or a falling function of one covariate."""
    order = np.argsort(choice)
    starts = np.flatnonzero(np.diff(choice[order], prepend=-np.inf))
    x = excerpt.covariates.take(order, axis=1)
    low = np.minimum.reduceat(x, starts, axis=1)
    high = np.maximum.reduceat(x, starts, axis=1)
    rises = (low[:, 1:] > high[:, :-1]).all(axis=1)
    falls = (high[:, 1:] < low[:, :-1]).all(axis=1)
    return bool((rises | falls).any())


def _partial(excerpt: Excerpt, choice: np.ndarray, target: np.ndarray) -> float:
    """The size of their correlation after a linear fit of each on the covariates."""
    left = excerpt.linear_fit(standardized(choice))[1]
    if left.std() < 1e-6:
        return 0.0
    return abs(correlation(left, excerpt.linear_fit(standardized(target))[1]))


def policy_doubts(sample: Sample, inputs: Mapping[str, Any]) -> Iterator[Doubt]:
    """Whether any of the columns and arrays that a policy reads was made from what happened."""
    data = sample.data
    excerpt = Excerpt(sample)
    for name, source in inputs.items():
        if isinstance(source, int | float) or _is_learned_input(sample, source):
            continue
        column = data.table.column(source, name).take(excerpt.rows)
        if column.coded or column.missing.any():
            continue
        values = column.values.astype(float)
        if _follows_the_action(excerpt, values):
            action = "action" if excerpt.has_arms else "dose"
            followed = f"the {action} that was taken, {data.treatment_name!r}"
            remedy = f"the {action}, or use Logged() for what was actually done"
        elif _follows_the_outcome(excerpt, values):
            followed = f"the outcome {sample.outcome.name!r}"
            remedy = "the outcome that was fitted on other rows"
        else:
            continue
        subject = f"{name}, {column.name}," if isinstance(source, str | KnownColumn) else name
        yield Doubt(
            "policy_leak",
            f"In the policy, {subject} follows {followed}. A policy must depend on the "
            f"covariates alone, or its value is biased. Build it from a prediction of {remedy}.",
        )
        return


def cost_doubts(sample: Sample, inputs: Mapping[str, Any]) -> Iterator[Doubt]:
    """Whether a cost by row goes with the arm that was taken, as a bill does, or is the outcome."""
    data = sample.data
    excerpt = Excerpt(sample)
    largest = np.argsort(-np.bincount(excerpt.action), kind="stable")[:_MOST_GROUPS]
    for name, source in inputs.items():
        values = data.table.numbers(source, name)[excerpt.rows]
        if np.ptp(values) == 0:
            continue
        if not all(_is_honest(excerpt, values, 1.0 * (excerpt.action == x)) for x in largest):
            followed = f"the arm that was taken, {data.treatment_name!r}"
        elif _follows_the_outcome(excerpt, values):
            followed = f"the outcome {sample.outcome.name!r}"
        else:
            continue
        yield Doubt(
            "cost_leak",
            f"In cost, {name} goes with {followed}, beyond what the covariates explain. It must be "
            "what that arm would cost on every row, known beforehand. With what was billed, the "
            "gain and the mean cost are wrong: pass a price or a prediction instead. If it was "
            "known beforehand, add it to the covariates.",
        )
        return


def _is_learned_input(sample: Sample, source: Any) -> bool:
    """A learned policy reads covariates, and the column of its subgroup if the table has one."""
    if not isinstance(source, KnownColumn):
        return False
    return source.optional or source.name in sample.data.encoder.names


def _follows_the_outcome(excerpt: Excerpt, values: np.ndarray) -> bool:
    y = excerpt.outcome
    is_tied = in_same_order(values[None], y, np.zeros(len(y), int), excerpt.cluster)
    return bool(is_tied) and not _is_honest(excerpt, values, y)


def _follows_the_action(excerpt: Excerpt, values: np.ndarray) -> bool:
    if np.ptp(values) == 0:
        return False
    action = excerpt.action
    cluster = excerpt.cluster
    if excerpt.has_arms:
        arms = (action == arm for arm in np.unique(action))
        return any(
            constant_on(values[None], rows, cluster) and not _is_honest(excerpt, values, rows)
            for rows in arms
        )
    if in_same_order(values[None], action, np.zeros(len(action), int), cluster):
        return not _follows_a_covariate(excerpt, values) and _partial(excerpt, values, action) > 0
    is_close = _partial(excerpt, values, action) > _LEAST_DOSE_CORRELATION
    return is_close and not _follows_a_covariate(excerpt, values)
