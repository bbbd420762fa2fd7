"""Whether an outcome's column holds a reward for each period, or one final outcome a unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from kcmc_jax.intake.panel import Panel
from kcmc_jax.support.warning import Doubt

Aggregate = Literal["sum", "last"]

# An outcome that changes in a smaller share of the units may be a copied one with a few slips.
_LEAST_CHANGING = 0.05
_FEWEST_LASTING_EVENTS = 10


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a column is aggregated, and what is to be said of that."""

    aggregate: Aggregate
    is_hindsight: bool = False  # whether it was not known before the end, whichever rows hold it
    notes: tuple[str, ...] = ()
    warnings: tuple[Doubt, ...] = ()


def read_aggregate(
    panel: Panel, name: str, values: np.ndarray, aggregate: Aggregate | None
) -> Reading:
    """Read the argument `aggregate`. The `values` are NaN where they are missing."""
    if aggregate not in (None, *get_args(Aggregate)):
        raise ValueError(f'aggregate must be "sum", "last" or None, not {aggregate!r}.')
    subject = f"The outcome {name!r}"
    if panel.period_count == 1:
        return Reading(aggregate=aggregate or "sum")
    if np.isnan(values[~panel.is_last]).all():
        note = f"{subject} stands on last rows only, so it was read as each unit's final outcome."
        notes = () if aggregate else (note,)
        return Reading(aggregate=aggregate or "last", is_hindsight=aggregate != "sum", notes=notes)
    if np.nanmin(values) == np.nanmax(values):  # as for a reward of 1 at every step
        return Reading(aggregate=aggregate or "sum")
    least = np.fmin.reduceat(values, panel.first)
    changes = least < np.fmax.reduceat(values, panel.first)
    if not changes.any():
        read = "read as each unit's final outcome, and " * (aggregate is None)
        note = (
            f"{subject} is the same on all of a unit's rows, so it was {read}kept from the history."
        )
        return Reading(aggregate=aggregate or "last", is_hindsight=True, notes=(note,))
    warnings = list(_nearly_copied(panel, subject, values, least, changes))
    if aggregate is None:
        warnings += _summed_state(panel, subject, values)
    return Reading(aggregate=aggregate or "sum", warnings=tuple(warnings))


def _nearly_copied(
    panel: Panel, subject: str, values: np.ndarray, least: np.ndarray, changes: np.ndarray
) -> Iterator[Doubt]:
    """The units that keep the commonest value do not count, since a rare event leaves most at 0."""
    steady = ~changes & (np.bincount(panel.unit, ~np.isnan(values)) > 1)
    counts = np.unique(least[steady], return_counts=True)[1]
    if changes.sum() < _LEAST_CHANGING * (steady.sum() - counts.max(initial=0)):
        yield Doubt(
            "outcome_leak",
            f"{subject} is the same on all rows of all but {changes.sum():,} unit(s), the first of "
            f"which is {panel.describe_unit(changes.argmax())}. It was taken as known in each "
            "period, and adjusted for. If it is a final outcome that was copied to every row, that "
            "hides the effect: keep it on last rows only.",
        )


def _summed_state(panel: Panel, subject: str, values: np.ndarray) -> Iterator[Doubt]:
    if not (np.isin(values, (0, 1)) | np.isnan(values)).all():
        return
    after_event = (panel.period > 0) & (np.roll(values, 1) == 1)
    stays = panel.units_with(after_event & (values == 1)).sum()
    if stays >= _FEWEST_LASTING_EVENTS and not (after_event & (values == 0)).any():
        yield Doubt(
            "summed_state",
            f"{subject} stays 1 once it is 1, and its rows were added up, which counts the periods "
            'spent in that state. For the risk of reaching it, pass aggregate="last". If the count '
            'is meant, pass aggregate="sum".',
        )
