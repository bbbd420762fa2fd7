"""The event column of a `TimeToEvent`: which rows had the event, another one, or none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.outcomes.incidence import Ending
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.labels import Label, plain_label, quote, refuse_twins, tidy, word_of

_MOST_LISTED = 6
_MOST_CAUSES = 200


@dataclass(frozen=True)
class EventColumn:
    """A column of events, and the user's `cause` and `censored`."""

    column: Column
    cause: Any
    censored: Any

    def check_gaps(self, time: Column) -> None:
        """Refuse gaps that stand for censoring. Dropping them would leave one kind of row."""
        event = self.column
        present = ~event.missing
        if not present.any():
            return
        labels, codes = _distinct(event.take(present))
        censored = self._censored_among(labels)
        if censored is None and not present.all():
            raise ValueError(
                f"The event, {event.name}, is missing on {event.missing.sum():,} row(s), and no "
                "row is marked as censored. If a gap means that follow-up ended without an event, "
                "fill it with one value, and pass that as censored. Otherwise remove those rows."
            )
        untimed = time.missing[present]
        for rows, kind in ((codes == censored, "censored row"), (codes != censored, "event")):
            if rows.sum() > 1 and untimed[rows].all() and not untimed.all():
                raise ValueError(
                    f"The time, {time.name}, is missing for every {kind}. Each row needs the time "
                    "of its event, or else that at which it was last seen."
                )

    def endings(self) -> tuple[np.ndarray, Label, str]:
        """Each row's `Ending`, the label of the event, and those of competing ones in words."""
        labels, codes = _distinct(self.column)
        if len(labels) > _MOST_CAUSES:
            raise ValueError(
                f"The event, {self.column.name}, has {len(labels):,} different values. It must say "
                "how each row's follow-up ended. The order is TimeToEvent(time, event)."
            )
        if self.column.coded:
            refuse_twins(f"The event, {self.column.name},", labels)
        censored = self._censored_among(labels)
        self._check_censored(labels, censored)
        causes = [k for k in range(len(labels)) if k != censored]
        cause = self._cause_among(labels, causes)
        by_label = np.full(len(labels), Ending.COMPETING, np.int8)
        by_label[cause] = Ending.EVENT
        if censored is not None:
            by_label[censored] = Ending.CENSORED
        return by_label[codes], labels[cause], _listed([labels[k] for k in causes if k != cause])

    def _censored_among(self, labels: list[Label]) -> int | None:
        if self.censored is None:
            return None
        words = list(map(word_of, labels))
        if plain_label(self.censored) == 0 and "no" in words and set(words) <= {"no", "yes"}:
            return words.index("no")
        return Arms(tuple(labels)).find(self.censored)

    def _check_censored(self, labels: list[Label], censored: int | None) -> None:
        name = self.column.name
        if censored is not None and len(labels) == 1:
            raise ValueError(
                f"The event, {name}, is {quote(labels[0])} on every row, which means censored, so "
                "there is no event to study."
            )
        is_all_events = labels == [1] or list(map(word_of, labels)) == ["yes"]
        if censored is not None or self.censored is None or is_all_events:
            return
        hint = "Pass censored= with the value that means no event"
        if labels == [1, 2]:
            hint = "If 1 means censored and 2 an event, as often in R, pass censored=1"
        raise ValueError(
            f"The event, {name}, holds {_listed(labels)}, but never the value of censored, which "
            f"is {self.censored!r}. {hint}. If no row is censored, pass censored=None."
        )

    def _cause_among(self, labels: list[Label], causes: list[int]) -> int:
        listed = _listed([labels[k] for k in causes])
        if self.cause is None:
            if len(causes) == 1:
                return causes[0]
            raise ValueError(
                f"The event, {self.column.name}, has several causes: {listed}. Name the one of "
                "interest with cause=, and the others compete with it. For an event of any cause, "
                "give them all one value."
            )
        cause = Arms(tuple(labels)).find(self.cause)
        if cause is None or cause not in causes:
            raise ValueError(
                f"cause is {self.cause!r}, but the causes in {self.column.name} are {listed}."
            )
        return cause


def _distinct(column: Column) -> tuple[list[Label], np.ndarray]:
    labels, codes = column.distinct()
    return [tidy(x) if isinstance(x, str) else x for x in labels], codes


def _listed(labels: Sequence[Label]) -> str:
    rest = ", ..." if len(labels) > _MOST_LISTED else ""
    return ", ".join(map(quote, labels[:_MOST_LISTED])) + rest
