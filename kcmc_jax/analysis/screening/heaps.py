"""A heap of equal values far from the rest, which is how a code for "missing" looks."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kcmc_jax.analysis.outcomes import Censored, Ending
from kcmc_jax.analysis.screening.excerpt import Excerpt, run_starts
from kcmc_jax.intake.rows import NOT_FOR_CENSORING
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.notation import number_label

# Surveys have up to five codes, for "refused", "does not know" and the like.
_MOST_CODES = 5
# Fewer equal values occur by chance in a rounded tail, though not several ranges beyond it.
_FEWEST_UNITS = 5
_FEWEST_REMOTE_ROWS = 3
_FEWEST_TAIL_CODES = 20
# Two parts of about equal size are two modes.
_MOST_SHARE = 0.4
# On a scale from 1 to 5, the code 8 is three steps away.
_LEAST_STEPS = 3
# A gap is wide if it exceeds the stretch that holds this share of the rest, and this many rows.
_TAIL_SHARE = 0.05
_FEWEST_TAIL_ROWS = 40
# Such as 9, -9, 77, 98, 999.9 and 99990.
_USUAL_CODE = re.compile(r"-?(9[9.]*[5-9]|[789]|(\d)\2+|99+0+)")
_EPOCH = 1_000_000  # days, from before the year 1 to 1970
_DROP = "drop_missing=True."
_DROP_OR_KEEP = "drop_missing=True or keep_missing=True."


@dataclass(frozen=True)
class _Heap:
    values: np.ndarray
    is_far: bool  # beside the rest's quartiles, and not only beside its tail
    is_remote: bool  # beside several times the rest's whole range
    holds_all_negatives: bool


def heap_doubts(excerpt: Excerpt) -> Iterator[Doubt]:
    data = excerpt.sample.data
    outcome = excerpt.sample.outcome
    cluster = data.design.cluster
    # A rare code can move a mean a long way, so every outcome is read.
    rows = outcome.observed
    seen = outcome.values[rows]
    subject = f"The outcome {outcome.name!r}"
    remedy = f"{_DROP_OR_KEEP} {NOT_FOR_CENSORING}" if excerpt.has_arms else _DROP
    if isinstance(outcome, Censored):  # whose censored times rightly heap where the study ends
        rows = outcome.ending != Ending.CENSORED
        seen = outcome.time[rows]
        subject = f"The time of an event, {outcome.arguments['time']!r},"
        remedy = _DROP
    if len(seen) and (marks := _marks(seen, cluster[rows], lambda heap: heap.is_far)):
        yield _doubt(subject, marks, seen, remedy)
    if not excerpt.has_arms and (marks := _marks(data.action, cluster, _looks_coded)):
        yield _doubt(f"The dose {data.treatment_name!r}", marks, data.action, _DROP)
    for number in excerpt.numbers:
        if marks := _marks(number.values, excerpt.cluster[number.present], _looks_coded):
            subject = f"The covariate {number.covariate.name!r}"
            yield _doubt(subject, marks, number.values, _DROP_OR_KEEP)
    for date in excerpt.dates:
        days = date.values + _EPOCH  # as 0 is never taken for a code, and 1970-01-01 often is one
        if marks := _marks(days, excerpt.cluster[date.present], lambda heap: heap.is_far):
            names = [str(number_label(day - _EPOCH, date.covariate.notation)) for day in marks]
            subject = f"The covariate {date.covariate.name!r}"
            yield _doubt(subject, marks, days, _DROP_OR_KEEP, names)


def _looks_coded(heap: _Heap) -> bool:
    """Real covariates and doses have lone far values too, such as the largest state's size."""
    # The ones of a flag are remote too, where its gaps were filled with a small mean.
    is_huge = heap.is_remote and bool((np.abs(heap.values) > 1).all())
    is_minus_code = heap.holds_all_negatives and not (heap.values % 1).any()
    return is_huge or is_minus_code or _are_usual(heap.values)


def _are_usual(codes: np.ndarray) -> bool:
    return all(_USUAL_CODE.fullmatch(f"{x:.12g}") for x in codes)


def _doubt(
    subject: str, marks: list[float], column: np.ndarray, remedy: str, names: Sequence[str] = ()
) -> Doubt:
    marked = np.isin(column, marks)
    place = "far from its other values"
    if marks[-1] == -1 and column[~marked].min() >= 0:
        place = "below its other values, of which none is negative"
    return Doubt(
        "missing_code",
        f"{subject} is {' or '.join(names or [f'{x:.12g}' for x in marks])} on "
        f"{100 * marked.mean():.2g}% of the rows, in a heap {place}. That was read as an amount. "
        f'If it is a code for "missing", replace it with NaN and pass {remedy}',
    )


def _marks(
    column: np.ndarray, cluster: np.ndarray, is_suspect: Callable[[_Heap], bool]
) -> list[float]:
    """From each end, the largest set of outermost values that is a suspect heap."""
    ascending = np.sort(column)
    starts = run_starts(ascending)
    counts = np.diff(starts, append=len(ascending))
    values = ascending[starts]
    marks = []
    for inward in slice(None), slice(None, None, -1):
        # A heap needs two other values beside it, or every 0/1 column would have one.
        for size in range(min(_MOST_CODES, len(values) - 2), 0, -1):
            heap = _outermost(ascending[inward], values[inward], counts[inward], size)
            if heap is None or not is_suspect(heap):
                continue
            # Where every row has its copies, an outlier is a heap like any other value.
            if np.mean(counts == counts[inward][:size].max()) > 1 / 2 and not heap.is_remote:
                continue
            # One unusual person with many rows makes a heap too.
            units = len(np.unique(cluster[np.isin(column, heap.values)]))
            if heap.is_remote or units >= _FEWEST_UNITS:
                marks += heap.values.tolist()
                break
        else:
            marks += _in_thin_tail(
                ascending[inward], values[inward], counts[inward], column, cluster
            )
    return sorted(set(marks))


def _in_thin_tail(
    ordered: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
    column: np.ndarray,
    cluster: np.ndarray,
) -> list[float]:
    """A usual code that a skewed tail reaches or passes, as incomes do 99999. All run from one end.

    A top code cuts the tail short, so the rows next to it are dense. Next to a code they thin out.
    """
    beyond = np.cumsum(counts) - counts
    for k in np.flatnonzero((counts >= _FEWEST_TAIL_CODES) & (counts > beyond))[:_MOST_CODES]:
        size = counts[k]
        rest = ordered[beyond[k] + size :][:size]
        is_spike = len(rest) == size and counts[k + 1] < _TAIL_SHARE * size + 1
        if not (is_spike and abs(values[k]) > 9 and _are_usual(values[[k]])):
            continue
        thins_out = abs(values[k] - rest[size // 4]) > abs(rest[size // 4] - rest[-1])
        units = len(np.unique(cluster[column == values[k]]))
        if (beyond[k] or thins_out) and units >= _FEWEST_TAIL_CODES:
            return [float(values[k])]
    return []


def _outermost(
    ordered: np.ndarray, values: np.ndarray, counts: np.ndarray, size: int
) -> _Heap | None:
    """The first `size` of the distinct `values`, if they are a heap. All run from one end."""
    tallest = counts[:size].max()
    if tallest < _FEWEST_REMOTE_ROWS:
        return None
    rows = int(counts[:size].sum())
    # A long table's tail may reach the heap, with a few rows that are no part of it.
    heaped = counts[:size] > max(_TAIL_SHARE * tallest, 1)
    holds_all_negatives = bool(values[size - 1] < 0 <= values[size])
    if holds_all_negatives:
        heaped |= counts[:size] >= _FEWEST_UNITS
    codes = values[:size][heaped]
    is_negative = holds_all_negatives and bool(heaped[-1]) and _is_off_scale(values, counts, size)
    # Several negative heaps, or usual codes, are no mode however many rows they hold.
    may_be_mode = not ((holds_all_negatives and len(codes) > 1) or _are_usual(codes))
    if (may_be_mode and rows > _MOST_SHARE * len(ordered)) or not codes.all():
        return None
    rest = ordered[rows:]
    tail = min(max(int(_TAIL_SHARE * len(rest)), _FEWEST_TAIL_ROWS), len(rest) // 2)
    edge = rest[min(int(_TAIL_SHARE * tallest), tail // 10)]
    gap = abs(edge - values[size - 1])
    step = abs(values[size + 1] - values[size])
    # The slack keeps a whole number of steps from depending on the unit's rounding.
    is_apart = gap > (1 + 1e-9) * abs(rest[tail] - edge) and (
        counts[size] == 1 or gap > (_LEAST_STEPS - 1e-6) * step
    )
    if not (is_apart or is_negative):
        return None
    quartiles = abs(rest[len(rest) // 4] - rest[3 * len(rest) // 4])
    return _Heap(
        values=codes,
        is_far=is_negative or gap > (1 - 1e-9) * quartiles,
        is_remote=gap > _LEAST_STEPS * abs(rest[-1] - rest[0]),
        holds_all_negatives=holds_all_negatives,
    )


def _is_off_scale(values: np.ndarray, counts: np.ndarray, size: int) -> bool:
    """Whether the first values, the only negative ones, do not belong with the others.

    Either they are off the others' grid, as -9 is among incomes, or they end abruptly just below 0
    on a scale that goes far above it, as -1 does among counts.
    """
    if len(values) < size + _MOST_CODES:
        return False
    steps = (values[size] - values[size - 1]) / np.median(np.diff(values[size:][:_MOST_CODES]))
    next_count = counts[0] ** 2 / counts[1]  # were the tail to go on
    ends_abruptly = next_count >= _FEWEST_TAIL_ROWS and values[-1] >= -_MOST_CODES * values[0]
    return bool(ends_abruptly or not 2 / 3 < steps < 3 / 2)
