"""The logging probabilities that the user supplies, checked."""

from typing import Any

import numpy as np

from kcmc_jax.intake.propensity_columns import PropensityColumns
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.table import Table

_ROUNDING = 1e-12


def read_propensity(
    table: Table,
    columns: PropensityColumns,
    arms: Arms,
    action: np.ndarray,
    weight: np.ndarray,
    treated: int | None,
) -> tuple[np.ndarray, list[str]]:
    """The probability of every arm on every row, of shape (n, K), and notes on how it was read.

    `treated` is the position of the arm that the user named as treated.
    """
    given = columns.read(table, "propensity")
    named = columns.named_arms(arms)
    if not columns.numbered and any(arm is not None for arm in named):
        matrix, notes = _by_name(given, columns.names, named, arms)
    else:
        matrix, positions = _by_position(given, arms, treated)
        notes = []
        if _is_contested(positions, named, arms, treated):
            notes.append(f"{_reading(positions, arms)}.")
            if len(arms) == 2:
                _refuse_worse_fit(matrix, action, weight, positions, arms)
    taken = matrix[np.arange(len(action)), action]
    table.refuse(taken == 0, "propensity must be above 0 for the action that was taken", taken)
    return matrix, notes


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


def _by_name(
    given: np.ndarray, names: tuple[Any, ...], named: list[int | None], arms: Arms
) -> tuple[np.ndarray, list[str]]:
    """Honour every name. One that is no logged arm is allowed only once all arms are named."""
    if len(named) == 1 and len(arms) == 2:
        return _both_arms(given, named[0]), []
    if sorted(arm for arm in named if arm is not None) != list(range(len(arms))):
        raise ValueError(
            f"propensity has the names {list(map(plain_label, names))}, and the logged arms are "
            f"{arms}. Name each arm once, or pass an array with its columns in that order."
        )
    matrix = given[:, [named.index(arm) for arm in range(len(arms))]]
    unlogged = [plain_label(name) for name, arm in zip(names, named, strict=True) if arm is None]
    notes = [f"propensity also has actions that were never logged: {unlogged}."]
    return matrix, notes if unlogged else []


def _by_position(
    given: np.ndarray, arms: Arms, treated: int | None
) -> tuple[np.ndarray, list[int]]:
    """The matrix, and the arm of each given column."""
    if given.shape[1] == len(arms):
        return given, list(range(len(arms)))
    if given.shape[1] != 1 or len(arms) != 2:
        raise ValueError(
            f"propensity has {given.shape[1]} column(s) for {len(arms)} arms. Pass an "
            f"n × {len(arms)} array in the order {arms}, or the probability of the action taken "
            "as logging_prob."
        )
    arm = treated if arms.marked is None else arms.marked
    if arm is None:
        raise ValueError(
            f"propensity is one column, but the labels {arms} do not say which arm it is the "
            "probability of. Pass {arm: column}, or an n × 2 array in that order."
        )
    return _both_arms(given, arm), [arm]


def _both_arms(column: np.ndarray, arm: int | None) -> np.ndarray:
    return np.hstack([1 - column, column] if arm == 1 else [column, 1 - column])


def _is_contested(
    positions: list[int], named: list[int | None], arms: Arms, treated: int | None
) -> bool:
    """Whether something that the user wrote suggests other arms than the positions do."""
    if any(arm not in (None, position) for arm, position in zip(named, positions, strict=False)):
        return True
    if len(positions) > 1:
        return False
    return arms.order_in_doubt if treated is None else treated != positions[0]


def _reading(positions: list[int], arms: Arms) -> str:
    if len(positions) > 1:
        return f"The columns of propensity were read by position, as the arms {arms}"
    label = arms.labels[positions[0]]
    return (
        f"The one column of propensity was read as the probability of {label!r}, the larger label"
    )


def _refuse_worse_fit(
    matrix: np.ndarray, action: np.ndarray, weight: np.ndarray, positions: list[int], arms: Arms
) -> None:
    """Refuse a reading of two arms under which the actions are less likely than if swapped."""
    rows = np.arange(len(action))
    tiny = np.finfo(float).tiny
    as_read, swapped = (np.log(matrix[rows, arm] + tiny) for arm in (action, 1 - action))
    if np.average(swapped - as_read, weights=weight) > _ROUNDING:
        other = arms.labels[1 - positions[0]]
        raise ValueError(
            f"{_reading(positions, arms)}, but the actions fit it better the other way round. Say "
            f"which arm is meant, as in propensity={{{other!r}: column}}."
        )
