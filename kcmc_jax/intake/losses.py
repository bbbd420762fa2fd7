"""What is lost whole when rows are dropped, such as an arm or a subgroup, and what dropped it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kcmc_jax.intake.roles import Needs
from kcmc_jax.intake.spikes import FEWEST_DOSES
from kcmc_jax.tables.arms import Arms, LostArm, describe_lost
from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.labels import quote, tidy
from kcmc_jax.tables.parsing import read_numbers
from kcmc_jax.tables.size_limits import MAX_ARMS
from kcmc_jax.tables.table import Table


@dataclass(frozen=True, eq=False)
class Removal:
    """Why rows were dropped. Every mask here is over all the rows of the user's table."""

    whole: Table
    kept: np.ndarray
    causes: dict[str, np.ndarray]  # under what the rows have, such as "a sample_weight of 0"

    @classmethod
    def of(
        cls, whole: Table, complete: Table, counted: Table, used: Table, required: Sequence[Column]
    ) -> Self:
        """Rows are left once they have every `required` column, then a count, and then a weight."""
        is_complete, is_counted, kept = (
            np.bincount(part.rows, minlength=whole.size) > 0 for part in (complete, counted, used)
        )
        causes = {f"a missing value in {x.name}": x.missing for x in required if x.missing.any()}
        causes["a count of 0"] = is_complete & ~is_counted
        causes["a sample_weight of 0"] = is_counted & ~kept
        return cls(whole, kept, causes)

    def explain(self, what: str, rows: np.ndarray) -> str:
        """A sentence on why these rows, a mask or positions, were all dropped."""
        size = len(self.kept[rows])
        counts = {cause: int(mask[rows].sum()) for cause, mask in self.causes.items()}
        # Beside a cause that takes every row, a few stray gaps would only distract.
        least = size if size in counts.values() else 1
        found = sorted((x for x in counts if counts[x] >= least), key=lambda x: -counts[x])
        listed = ", and ".join(
            f"{counts[x]:,} {'has' if counts[x] == 1 else 'have'} {x}" for x in found
        )
        return f"Dropping rows removed {what}: of those {size:,} row(s), {listed}."

    def lost_arms(self, action: Column, among: Any = True, where: str = "") -> tuple[LostArm, ...]:
        """The arms that were logged `among` some rows, and have none of those rows left."""
        rows = np.flatnonzero(~action.missing & among)
        found, codes = action.take(rows).distinct()
        labels = [tidy(x) if isinstance(x, str) else x for x in found]
        left = {labels[code] for code in np.unique(codes[self.kept[rows]])}
        if left.issuperset(labels) or len(left) > MAX_ARMS:  # so many are refused in any case
            return ()
        lost = []
        by_arm = np.split(rows[np.argsort(codes)], np.cumsum(np.bincount(codes))[:-1])
        for label, own in zip(labels, by_arm, strict=True):
            if label not in left:
                what = f"the arm {quote(label)} of {action.name}{where}"
                lost.append(LostArm(label, self.explain(what, own)))
        return tuple(lost)

    def check_doses(self, dose: Column) -> None:
        """Refuse a dose that had enough values for a density until rows were dropped."""
        left = np.unique(dose.values[self.kept])
        if len(left) < FEWEST_DOSES <= len(np.unique(dose.values[~dose.missing])):
            what = f"all but {len(left)} of the doses in {dose.name}"
            cause = self.explain(what, ~dose.missing & ~np.isin(dose.values, left))
            raise ValueError(f"{cause} Too few are left for a density.")

    def members(self, subgroup: Any) -> np.ndarray:
        """The rows of a subgroup, dropped or not. It is refused if all of them were dropped."""
        try:
            column = read_numbers(self.whole.column(self.whole.resolve(subgroup), "subgroup"))
        except ValueError:  # a word does no harm on a dropped row, and is refused on any other
            return np.zeros(self.whole.size, bool)
        members = ~column.missing & (column.values != 0)
        if members.any() and not members[self.kept].any():
            raise ValueError(self.explain("the whole subgroup", members))
        return members


def lost_arms(removal: Removal | None, action: Column, needs: Needs) -> tuple[LostArm, ...]:
    """The arms that have no row left. A dose has none, but must keep enough of its values."""
    if removal is None:
        return ()
    if needs.continuous:
        removal.check_doses(action)
        return ()
    return removal.lost_arms(action)


def loss_notes(
    removal: Removal | None, action: Column, arms: Arms | None, needs: Needs
) -> Iterator[str]:
    """Notes of the arms that were dropped whole, from the table or from the subgroup."""
    if arms is not None and arms.lost:
        yield f"{describe_lost(arms.lost)} The arms that are left are {arms}."
    if removal is None or needs.subgroup is None:
        return
    members = removal.members(needs.subgroup)
    if arms is None:
        return
    lost = removal.lost_arms(action, members, " from the subgroup")
    if lost := tuple(arm for arm in lost if arms.find(arm.label) is not None):
        if needed := [arm for arm in lost if arms.find(arm.label) in _compared(arms, needs)]:
            raise ValueError(f"{describe_lost(needed)} The comparison needs both arms there.")
        yield describe_lost(lost)


def refuse_unseen_arm(table: Table, arms: Arms | None, action: np.ndarray, needs: Needs) -> None:
    """Refuse a comparison of two arms if one has kept its rows, but none of their outcomes."""
    gaps = [column for column in needs.outcome if column.missing.any()]
    if arms is None or not gaps:
        return
    seen = ~np.logical_or.reduce([column.missing for column in gaps])[table.rows]
    for arm in _compared(arms, needs):
        if not seen[action == arm].any():
            raise ValueError(
                "No logged row takes an action that the comparison needs and has an outcome: "
                f"{' or '.join(x.name for x in gaps)} is missing on all "
                f"{np.sum(action == arm):,} row(s) of the arm {quote(arms.labels[arm])}."
            )


def _compared(arms: Arms, needs: Needs) -> list[int]:
    """The positions of the arms that the question is known to compare."""
    if needs.compared is None:
        return []
    named = [arms.position(label) for label in needs.compared if label is not None]
    return [0, 1] if len(arms) == 2 else named
