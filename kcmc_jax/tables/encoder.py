"""Covariates of any type as standardised numbers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from kcmc_jax.tables.columns import Column, Label, plain_label
from kcmc_jax.tables.parsing import refuse_twins, tidy
from kcmc_jax.tables.size_limits import MAX_CATEGORIES, MAX_ENCODED_COLUMNS, check_size
from kcmc_jax.tables.table import Table

# A column that varies by less than this share of its size varies by rounding alone.
_ROUNDING = 1e-14
# In a table with fewer rows, a label for every other row need not be an ID.
_FEWEST_IDS = 20


@dataclass(frozen=True)
class Covariate:
    """How one covariate becomes columns: none if it is constant, and one if it is binary."""

    name: Label
    categories: tuple[str, ...] | None  # None for a number
    center: tuple[float, ...]
    scale: tuple[float, ...]

    def encode(self, table: Table) -> np.ndarray:
        if self.categories is None:
            raw = table.finite(table.named(self.name, "covariates"))[:, None]
            raw = raw[:, : len(self.center)]
        else:
            codes = _category_codes(table, self.name, self.categories)
            raw = codes[:, None] == np.arange(len(self.center))
        return (raw - np.array(self.center)) / np.array(self.scale)


@dataclass(frozen=True)
class Encoder:
    """A fitted encoding: numbers and dates standardised, categories one-hot and standardised."""

    covariates: tuple[Covariate, ...]

    @classmethod
    def fit(cls, table: Table, names: Sequence[Hashable], weight: np.ndarray) -> "Encoder":
        encoder = cls(tuple(_fit_covariate(table, name, weight) for name in names))
        advice = "Merge rare categories, or use fewer covariates."
        width = len(encoder.owners)
        check_size("The encoded covariates", len(table), width, MAX_ENCODED_COLUMNS, advice)
        return encoder

    @property
    def names(self) -> list[Label]:
        return [covariate.name for covariate in self.covariates]

    @property
    def owners(self) -> np.ndarray:
        """For each encoded column, the position of its covariate."""
        widths = [len(covariate.center) for covariate in self.covariates]
        return np.repeat(np.arange(len(widths)), np.array(widths, int))

    def transform(self, table: Table) -> np.ndarray:
        """The encoded covariates of this or another table, of shape (n, d)."""
        owners = self.owners
        encoded = np.empty((len(table), len(owners)))
        for position, covariate in enumerate(self.covariates):
            encoded[:, owners == position] = covariate.encode(table)
        return encoded


def _fit_covariate(table: Table, name: Hashable, weight: np.ndarray) -> Covariate:
    column, label = table.named(name, "covariates"), plain_label(name)
    if column.coded:
        categories = _categories(column)
        codes = _category_codes(table, label, categories)
        share = np.bincount(codes, weight) / weight.sum()
        share = share if len(share) > 2 else share[:-1]
        scale = np.sqrt(share * (1 - share))
        return Covariate(label, categories, tuple(share.tolist()), tuple(scale.tolist()))
    values = table.finite(column)
    if column.reading and column.kind == "number" and _numbers_the_rows(values):
        raise _id_error(column, len(values))
    span = np.ptp(values)
    if span <= _ROUNDING * np.abs(values).max():
        return Covariate(label, None, (), ())
    center = np.average(values, weights=weight)
    spread = span * np.sqrt(np.average(((values - center) / span) ** 2, weights=weight))
    return Covariate(label, None, (float(center),), (float(spread),))


def _categories(column: Column) -> tuple[str, ...]:
    labels, _ = column.distinct()
    if len(labels) >= _FEWEST_IDS and 2 * len(labels) > len(column.values):
        raise _id_error(column, len(labels))
    if len(labels) > MAX_CATEGORIES:
        raise ValueError(
            f"{column.name} has {len(labels):,} categories, such as {labels[0]!r}; the limit is "
            f"{MAX_CATEGORIES:,}. Merge the rare ones, or pass it as cluster= if it is an ID."
        )
    refuse_twins(column.name, labels)
    return tuple(sorted(tidy(str(label)) for label in labels))


def _numbers_the_rows(values: np.ndarray) -> bool:
    return len(values) >= _FEWEST_IDS and bool((np.diff(np.sort(values)) == 1).all())


def _id_error(column: Column, distinct: int) -> ValueError:
    return ValueError(
        f"{column.name} looks like an ID: it has {distinct:,} different labels in "
        f"{len(column.values):,} rows. Remove it from covariates; cluster= takes the IDs of groups."
    )


def _category_codes(table: Table, name: Label, categories: tuple[str, ...]) -> np.ndarray:
    column = table.named(name, "covariates", parser=None)
    table.refuse(column.missing, f"{column.name} must have no missing values")
    labels, codes = column.distinct()
    position = {category: code for code, category in enumerate(categories)}
    known = np.array([position.get(tidy(str(label)), -1) for label in labels])[codes]
    table.refuse(
        known < 0,
        f"{column.name} must hold only the categories seen in fitting",
        advice=f"It holds {labels[codes[known.argmin()]]!r}; the known ones are "
        f"{', '.join(map(repr, categories[:12]))}{', ...' if len(categories) > 12 else '.'}",
    )
    return known
