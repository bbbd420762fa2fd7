"""Covariates of any type as standardised numbers."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.tables.columns import Column
from kcmc_jax.tables.labels import Label, flatten, plain_label, quote, refuse_twins, tidy
from kcmc_jax.tables.notation import KnownColumn, Notation
from kcmc_jax.tables.numerals import labels_among_numbers
from kcmc_jax.tables.size_limits import MAX_CATEGORIES, MAX_ENCODED_COLUMNS, check_size
from kcmc_jax.tables.table import Table

# A column that varies by less than this share of its size varies by rounding alone.
_ROUNDING = 1e-14
# In a table with fewer rows, a label for every other row need not be an ID.
_FEWEST_IDS = 20


@dataclass(frozen=True)
class Covariate:
    """How one covariate becomes columns: none if it is constant, and one if it is binary.

    If it has gaps, one more column marks them, and the others are 0 there.
    """

    name: Label
    categories: tuple[str, ...] | None  # None for a number
    center: tuple[float, ...]
    scale: tuple[float, ...]
    notation: Notation | None = None  # of a number
    has_gaps: bool = False
    is_flag: bool = False  # a number that is only ever 0 or 1

    @property
    def source(self) -> KnownColumn:
        categorical = self.categories is not None
        return KnownColumn(
            self.name, self.notation, has_gaps=self.has_gaps, categorical=categorical
        )

    @property
    def column_names(self) -> list[str]:
        """What each of its encoded columns stands for."""
        width = len(self.center) - self.has_gaps
        names = [f"{self.name} = {x}" for x in self.categories or ()] or [str(self.name)]
        return names[:width] + [f"{self.name} is missing"] * self.has_gaps

    def read(self, table: Table) -> np.ndarray:
        """Its numbers as they are, or the positions of its categories; NaN where it has a gap."""
        column = table.column(self.source, "covariates")
        present = ~column.missing | (not self.has_gaps)
        values = np.full(len(table), np.nan)
        if present.any():
            rows = table.take(present), column.take(present)
            categories = self.categories
            values[present] = (
                Table.finite(*rows) if categories is None else _category_codes(*rows, categories)
            )
        if self.is_flag:
            requirement = f"{column.name} must hold only 0 and 1, as it did in fitting"
            table.refuse(present & (values != 0) & (values != 1), requirement, values)
        return values

    def encode(self, table: Table, column: Column) -> np.ndarray:
        center, scale = np.array(self.center), np.array(self.scale)
        if not self.has_gaps:
            return (self._values(table, column) - center) / scale
        raw, present = np.tile(center, (len(table), 1)), ~column.missing
        if present.any():
            raw[present, :-1] = self._values(table.take(present), column.take(present))
        raw[:, -1] = column.missing
        return (raw - center) / scale

    def _values(self, table: Table, column: Column) -> np.ndarray:
        width = len(self.center) - self.has_gaps
        if self.categories is None:
            return table.finite(column)[:, None][:, :width]
        return _category_codes(table, column, self.categories)[:, None] == np.arange(width)


@dataclass(frozen=True)
class Encoder:
    """A fitted encoding: numbers and dates standardised, categories one-hot and standardised."""

    covariates: tuple[Covariate, ...]

    @classmethod
    def fit(
        cls, table: Table, names: Sequence[Hashable], weight: np.ndarray
    ) -> tuple["Encoder", np.ndarray]:
        """The encoding of these columns, and the encoded columns themselves."""
        columns = [table.named(name, "covariates") for name in names]
        pairs = zip(names, columns, strict=True)
        encoder = cls(tuple(_fit_covariate(table, *pair, weight) for pair in pairs))
        advice = "Merge rare categories, or use fewer covariates."
        width = len(encoder.owners)
        check_size("The encoded covariates", len(table), width, MAX_ENCODED_COLUMNS, advice)
        return encoder, encoder._encode(table, columns)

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
        return self._encode(table, (table.column(x.source, "covariates") for x in self.covariates))

    def _encode(self, table: Table, columns: Iterable[Column]) -> np.ndarray:
        owners = self.owners
        encoded = np.empty((len(table), len(owners)))
        for position, (covariate, column) in enumerate(zip(self.covariates, columns, strict=True)):
            if covariate.center:
                with np.errstate(over="ignore"):
                    encoded[:, owners == position] = block = covariate.encode(table, column)
                requirement = f"{column.name} must stay finite when standardised"
                table.refuse(~np.isfinite(block).all(axis=1), requirement)
        return encoded


def _fit_covariate(table: Table, name: Hashable, column: Column, weight: np.ndarray) -> Covariate:
    present = ~column.missing
    if not present.any():
        return Covariate(plain_label(name), (), (), ())
    fit = _fit_categories if column.coded else _fit_number
    covariate = fit(table.take(present), plain_label(name), column.take(present), weight[present])
    if present.all():
        return covariate
    share = float(np.average(column.missing, weights=weight))
    center, scale = (*covariate.center, share), (*covariate.scale, (share * (1 - share)) ** 0.5)
    return replace(covariate, center=center, scale=scale, has_gaps=True)


def _fit_categories(table: Table, name: Label, column: Column, weight: np.ndarray) -> Covariate:
    categories = _categories(column)
    share = np.bincount(_category_codes(table, column, categories), weight) / weight.sum()
    share = share if len(share) > 2 else share[:-1]
    scale = np.sqrt(share * (1 - share))
    return Covariate(name, categories, tuple(share.tolist()), tuple(scale.tolist()))


def _fit_number(table: Table, name: Label, column: Column, weight: np.ndarray) -> Covariate:
    values = table.finite(column)
    if column.reading and column.kind == "number" and _numbers_the_rows(values):
        raise _id_error(column, len(values))
    span = np.ptp(values)
    if span <= _ROUNDING * np.abs(values).max():
        return Covariate(name, None, (), (), column.notation)
    center = np.average(values, weights=weight)
    spread = span * np.sqrt(np.average(((values - center) / span) ** 2, weights=weight))
    is_flag = bool(span == 1 and column.notation == Notation() and np.isin(values, (0, 1)).all())
    return Covariate(
        name, None, (float(center),), (float(spread),), column.notation, is_flag=is_flag
    )


def _categories(column: Column) -> tuple[str, ...]:
    labels = list(dict.fromkeys(map(str, column.distinct()[0])))
    is_id = len(labels) >= _FEWEST_IDS and 2 * len(labels) > len(column.values)
    is_refused = is_id or len(labels) > MAX_CATEGORIES
    if is_refused and (mixed := labels_among_numbers(column.name.removeprefix("column "), labels)):
        raise ValueError(f"{column.name} has too many categories to fit. {mixed}")
    if is_id:
        raise _id_error(column, len(labels))
    if len(labels) > MAX_CATEGORIES:
        raise ValueError(
            f"{column.name} has {len(labels):,} categories, such as {quote(labels[0])}; the limit "
            f"is {MAX_CATEGORIES:,}. Merge the rare ones, or pass it as cluster= if it is an ID."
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


def _category_codes(table: Table, column: Column, categories: tuple[str, ...]) -> np.ndarray:
    table.refuse(column.missing, f"{column.name} must have no missing values")
    labels, codes = column.distinct()
    position = {category: code for code, category in enumerate(categories)}
    words = (tidy(str(label)) for label in labels)
    known = np.array([position.get(x, position.get(flatten(x), -1)) for x in words])[codes]
    table.refuse(
        known < 0,
        f"{column.name} must hold only the categories seen in fitting",
        advice=f"It holds {quote(labels[codes[known.argmin()]])}; the known ones are "
        f"{', '.join(map(quote, categories[:12]))}{', ...' if len(categories) > 12 else '.'}",
    )
    return known
