"""Probabilities that the user supplies, checked."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.table import Table, split_columns

# Loose enough for probabilities computed in float32, or written with six decimals.
_SUM_TOLERANCE = 2e-5


def check_probability(table: Table, values: np.ndarray, name: str) -> np.ndarray:
    """Refuse values outside [0, 1]."""
    table.refuse((values < 0) | (values > 1), f"{name} must lie in [0, 1]", values)
    return values


def check_total(table: Table, probabilities: np.ndarray, name: str) -> np.ndarray:
    """Refuse rows of an (n, K) array that do not sum to 1."""
    total = probabilities.sum(axis=1)
    table.refuse(np.abs(total - 1) > _SUM_TOLERANCE, f"{name} must sum to 1 over the arms", total)
    return probabilities


def propensity_sources(propensity: Any) -> dict[Hashable, Any]:
    """The columns of the `propensity` argument, under their labels or positions."""
    if propensity is None:
        return {}
    if isinstance(propensity, Mapping):
        return {str(arm): source for arm, source in propensity.items()}
    columns = split_columns(propensity) or {0: propensity}
    if hasattr(propensity, "columns") and list(columns) != list(range(len(columns))):
        return {str(name): source for name, source in columns.items()}
    return columns


def read_propensity(
    table: Table, sources: dict[Hashable, Any], arms: Arms, action: np.ndarray, treated: Any
) -> np.ndarray:
    """The probability of every arm on every row, of shape (n, K)."""
    columns = [
        check_probability(table, table.numbers(source, "propensity"), "propensity")
        for source in sources.values()
    ]
    if len(columns) == 1 and len(arms) == 2:
        matrix = _from_one_column(columns[0], arms, treated)
    elif len(columns) == len(arms):
        matrix = check_total(table, np.column_stack(columns), "propensity")
        # Columns that are named after the arms go by their names.
        named = [arms.find(key) if isinstance(key, str) else None for key in sources]
        if set(named) == set(range(len(arms))):
            matrix = matrix[:, np.argsort(np.array(named))]
    else:
        raise ValueError(
            f"propensity has {len(columns)} column(s) for {len(arms)} arms. Pass an "
            f"n × {len(arms)} array in the order {arms}, or the probability of the action taken "
            "as logging_prob."
        )
    taken = matrix[np.arange(len(action)), action]
    table.refuse(taken == 0, "propensity must be above 0 for the action that was taken", taken)
    return matrix


def read_density(table: Table, source: Any) -> np.ndarray:
    """The density of the dose that was taken."""
    taken = table.numbers(source, "logging_prob")
    table.refuse(taken <= 0, "logging_prob must be above 0", taken)
    return taken


def read_logging_prob(table: Table, source: Any) -> np.ndarray:
    """The probability of the arm that was taken."""
    taken = read_density(table, source)
    advice = "A density of a continuous action needs a Gaussian policy and LikelihoodRatio."
    table.refuse(taken > 1, "logging_prob must be at most 1", taken, advice)
    return taken


def _from_one_column(chance: np.ndarray, arms: Arms, treated: Any) -> np.ndarray:
    if arms.marked is None and treated is None:
        raise ValueError(
            f"propensity is one column, but the labels {arms} do not say which arm it is the "
            f"probability of. Pass an n × 2 array in that order, or use ATE(treated=...)."
        )
    marked = arms.position(treated) if arms.marked is None else arms.marked
    return np.column_stack([1 - chance, chance] if marked == 1 else [chance, 1 - chance])
