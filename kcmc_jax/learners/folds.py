"""The split of the rows for cross-fitting, drawn once and passed to every fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.inference.cross_validation import assign_folds
from kcmc_jax.intake import Data, SampleDesign
from kcmc_jax.intake.design import by_appearance, first_rows
from kcmc_jax.learners.groups import fold_units, with_copies_clustered
from kcmc_jax.support.streams import Stream

# The most rows for each default number of repeats.
_REPEATS = ((2_500, 3), (10_000, 2))


@dataclass(frozen=True)
class Folds:
    """Each row's fold, and the seed from which the fits on these folds take their randomness."""

    of_row: np.ndarray
    seed: int

    @cached_property
    def count(self) -> int:
        return int(self.of_row.max()) + 1

    def take(self, rows: np.ndarray) -> "Folds":
        return replace(self, of_row=self.of_row[rows])

    def splits(self, known: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each fold, the `known` rows outside it, and all rows in it."""
        held_out = (self.of_row == fold for fold in range(self.count))
        return [(np.flatnonzero(known & ~rows), np.flatnonzero(rows)) for rows in held_out]

    def means(self, values: np.ndarray, weight: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The mean of the known values outside each row's fold, or of all where none is known."""
        means = np.full(len(values), np.average(values, weights=weight))
        for train, test in self.splits(known):
            if len(train):
                means[test] = np.average(values[train], weights=weight[train])
        return means


@dataclass(frozen=True)
class Splits:
    """The folds of each repeat of the cross-fitting, and which rows a fit counts as independent."""

    repeats: tuple[Folds, ...]
    design: SampleDesign  # the sample's own, with exact copies of a row as one cluster

    @property
    def first(self) -> Folds:
        return self.repeats[0]

    @property
    def key(self) -> tuple[Any, ...]:
        return self.design.cluster, *(folds.of_row for folds in self.repeats)

    def once(self) -> "Splits":
        """The first repeat alone."""
        return replace(self, repeats=self.repeats[:1])

    def take(self, rows: np.ndarray) -> "Splits":
        return Splits(tuple(folds.take(rows) for folds in self.repeats), self.design.take(rows))


def make_folds(
    data: Data, count: int, seed: int, units: np.ndarray | None = None, repeat: int = 0
) -> Folds:
    """Draw `count` folds. Units, by default the clusters, stay whole, and arms are dealt evenly."""
    design = data.design
    if design.cluster_count < count:
        name = "clusters" if design.has_clusters else "rows"
        message = f"folds is {count}, but there are only {design.cluster_count} {name}"
        if dropped := data.table.size - data.rows_used:
            message += f" in use, as {dropped:,} rows of the table are left out"
        raise ValueError(f"{message}.")
    units = design.cluster if units is None else units
    first = first_rows(units)
    # The first repeat is drawn from the seed itself.
    rng = Stream.FOLDS.generator(seed, repeat) if repeat else np.random.default_rng(seed)
    draw = rng.random(len(first))
    if design.rows_per_unit < 1:
        # A row's few copies stand for very many people, of whom each fold would have its share.
        draw += data.table.rows[first]
    fold_of_unit = assign_folds(draw, count, by_appearance(data.arm)[first])
    return Folds(fold_of_unit[units], seed)


def make_splits(data: Data, outcome: np.ndarray, count: int, seed: int, repeats: int) -> Splits:
    """Draw the folds of each repeat. The `outcome` only tells copies of a row from look-alikes."""
    design = with_copies_clustered(data, outcome)
    units = fold_units(data, outcome) if data.design.has_clusters else design.cluster
    return Splits(tuple(make_folds(data, count, seed, units, k) for k in range(repeats)), design)


def default_repeats(data: Data) -> int:
    """Enough repeats that the split moves a result by a small part of its standard error."""
    return next((repeats for most, repeats in _REPEATS if len(data) <= most), 1)


def check_arms_spread(data: Data, folds: Folds, arms: np.ndarray) -> None:
    """Refuse a marked arm whose rows all lie in one fold."""
    for arm, label in enumerate(data.labels or ()):
        if arms[arm] and np.ptp(folds.of_row[data.action == arm]) == 0:
            rows = data.action == arm
            size = f"{rows.sum()} row(s)"
            if data.design.has_clusters:
                size += f" in {data.design.count_units(rows)} cluster(s)"
            raise ValueError(
                f"The arm {label!r} has {size}, all in one fold, so its propensity cannot be "
                "fitted out of fold. Merge or drop that arm, or pass propensity or logging_prob."
            )
