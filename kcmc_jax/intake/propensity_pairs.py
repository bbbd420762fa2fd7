"""Two sets of propensities for the same rows, with their columns matched arm by arm."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kcmc_jax.intake.propensity_columns import PropensityColumns
from kcmc_jax.tables.columns import read_column
from kcmc_jax.tables.labels import Label, plain_label, word_of
from kcmc_jax.tables.parsing import read_labels
from kcmc_jax.tables.sources import has_index
from kcmc_jax.tables.table import Table

_ROUNDING = 1e-12


def read_pair(given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Two arguments of shape (n,) or (n, K) as matrices, matched by name where they share any."""
    columns = {argument: PropensityColumns.of(x) for argument, x in given.items()}
    widths = [len(each.sources) for each in columns.values()]
    if widths[0] != widths[1] or 0 in widths or any(x is None for x in given.values()):
        raise ValueError(f"The two propensities must have the same columns, but have {widths}.")
    argument, leading = next(iter(columns.items()))
    table = Table({argument: next(filter(has_index, leading.sources), leading.sources[0])})
    first, second = (each.read(table, argument) for argument, each in columns.items())
    names, others = map(_labels, columns.values())
    if widths[0] == 1 and names != others:
        _check_one_arm(first, second, given, [names, others])
    elif set(names) & set(others):
        if len(set(names)) < len(names) or set(names) != set(others):
            raise _mismatch(names, others)
        second = second[:, [others.index(name) for name in names]]
    else:
        written = ([] if each.numbered else _labels(each) for each in columns.values())
        _check_positions(first, second, *written)
    return first, second


def _labels(columns: PropensityColumns) -> list[Label]:
    """The names as arms would be read, so that "1" is 1."""
    if columns.numbered and len(columns.names) == 1:
        return []
    words = (word_of(plain_label(name)) or "?" for name in columns.names)
    return [read_labels(read_column("an arm", [word])).distinct()[0][0] for word in words]


def _check_one_arm(
    first: np.ndarray, second: np.ndarray, given: dict[str, Any], names: list[list[Label]]
) -> None:
    """Refuse single columns that are under different arms, or that fit better as complements."""
    coded = [bool(each) and not isinstance(each[0], str) for each in names]
    keyed = any(coded) or any(isinstance(x, Mapping) for x in given.values())
    if all(coded) or (keyed and _nearer(first, 1 - second, second)):
        raise _mismatch(*names)


def _check_positions(
    first: np.ndarray, second: np.ndarray, names: list[Label], others: list[Label]
) -> None:
    """Refuse names that may be arms out of their sorted order, in which an array has them."""
    if bool(names) == bool(others):
        return
    named, array, labels = (first, second, names) if names else (second, first, others)
    order = sorted(range(len(labels)), key=lambda k: (isinstance(labels[k], str), labels[k]))
    coded = not any(isinstance(label, str) for label in labels)
    if order != sorted(order) and (coded or _nearer(array, named[:, order], named)):
        raise _mismatch(names, others)


def _nearer(target: np.ndarray, candidate: np.ndarray, present: np.ndarray) -> bool:
    return np.mean((target - candidate) ** 2 - (target - present) ** 2) < -_ROUNDING


def _mismatch(names: list[Label], others: list[Label]) -> ValueError:
    return ValueError(
        f"The columns of the two propensities may belong to different arms: one has "
        f"{names or 'no names'} and the other {others or 'no names'}. Name the same arms in both, "
        "or pass arrays with their columns in the same order."
    )
