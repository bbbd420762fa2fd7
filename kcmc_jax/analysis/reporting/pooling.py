"""The warnings, notes and diagnostics of several imputations as one."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.warning import Doubt

Message = TypeVar("Message", bound=str)
Name = TypeVar("Name", bound=Hashable)


def pooled_warnings(by_table: Sequence[Sequence[Doubt]]) -> list[Doubt]:
    """Each kind of warning once, in the words of the first imputation that drew it."""
    merged = _merged(by_table, lambda doubt: doubt.code)
    return [doubt.followed_by(whence) if whence else doubt for doubt, whence in merged]


def pooled_notes(by_table: Sequence[Sequence[str]]) -> list[str]:
    """The same for notes, which are of one kind if they differ only in their numbers."""
    merged = _merged(by_table, lambda note: re.sub(r"[-+\d.,e]*\d", "", note))
    return [f"{note} {whence}".rstrip() for note, whence in merged]


def _merged(
    by_table: Sequence[Sequence[Message]], kind_of: Callable[[Message], Hashable]
) -> Iterator[tuple[Message, str]]:
    kinds: dict[Hashable, list[int]] = {}
    for position, messages in enumerate(by_table):
        for kind in dict.fromkeys(map(kind_of, messages)):
            kinds.setdefault(kind, []).append(position)
    for kind, (first, *others) in kinds.items():
        whence = (
            f"This is from data[{first}], and holds alike in {1 + len(others)} of the "
            f"{len(by_table)} imputations."
        )
        for message in (x for x in by_table[first] if kind_of(x) == kind):
            yield message, "" if all(message in messages for messages in by_table) else whence


def mean_by_name(
    tables: Sequence[tuple[Sequence[Name], np.ndarray]],
) -> tuple[list[Name], np.ndarray]:
    """The mean of the rows that have the same name, over the tables that have such a row."""
    if len(tables) == 1:
        return list(tables[0][0]), tables[0][1]
    names = list(dict.fromkeys(name for own, _ in tables for name in own))
    position = {name: row for row, name in enumerate(names)}
    totals = np.zeros((len(names), *tables[0][1].shape[1:]))
    counts = np.zeros(totals.shape)
    for own, values in tables:
        rows = [position[name] for name in own]
        totals[rows] += values
        counts[rows] += 1
    return names, totals / counts


def imputed_note(samples: Sequence[Sample]) -> str:
    """Which columns differ among the tables, and on how many rows."""
    by_table = [_columns_of(sample) for sample in samples]
    shares = {
        name: np.any([each[name] != first for each in by_table[1:]], axis=0).mean()
        for name, first in by_table[0].items()
    }
    listed = ", ".join(f"{name} ({100 * x:.3g}% of rows)" for name, x in shares.items() if x)
    return f"The imputations differ in {listed or 'none of the outcome, treatment and covariates'}."


def _columns_of(sample: Sample) -> dict[str, np.ndarray]:
    data = sample.data
    outcome = sample.outcome
    columns = {
        repr(outcome.name): np.where(outcome.observed, outcome.finest_values, np.inf),
        repr(data.treatment_name): data.action,
    }
    for covariate in (x for x in data.encoder.covariates if x.categories != ()):
        values = np.nan_to_num(
            covariate.read(data.table), nan=-1 if covariate.categories else np.inf
        )
        if covariate.categories:  # a table that lacks a category numbers the others anew
            values = np.array([*covariate.categories, ""])[values.astype(int)]
        columns[repr(covariate.name)] = values
    return columns
