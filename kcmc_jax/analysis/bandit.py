"""Logs in the format of Open Bandit Pipeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Discrete
from kcmc_jax.intake.propensity_columns import SUM_TOLERANCE
from kcmc_jax.tables.sources import split_columns
from kcmc_jax.tables.table import Table


def from_bandit_feedback(feedback: Mapping[str, Any], action_dist: Any) -> dict[str, Any]:
    """Return the arguments of `analyze` for Open Bandit Pipeline's logs and evaluated policy.

    Args:
        feedback: `action` and `reward` of shape (n,), and where they exist `context` (n, d),
            `position` (n,), `pscore` (n,), the probability of the action taken, and `pi_b`, the
            logging policy in the shape of `action_dist`. Only `pi_b` can show that the policy takes
            actions which the logs never would.
        action_dist: (n, actions, positions) the policy's probabilities, or (n, actions).

    Returns:
        A dictionary, to be used as `analyze(**from_bandit_feedback(feedback, action_dist))`.

    Examples:
        >>> feedback = dict(action=[0, 1], reward=[1, 0], pscore=[0.5, 0.5], context=[[3], [4]])
        >>> from_bandit_feedback(feedback, np.full((2, 2, 1), 0.5))["covariates"]
        ['context_0']
    """
    if absent := [key for key in ("action", "reward") if feedback.get(key) is None]:
        raise ValueError(f"feedback has no {absent[0]!r}; its keys are {list(feedback)}.")
    data = {key: feedback[key] for key in ("action", "reward")}
    table = Table(data)
    chances = _read_policy(table, action_dist, "action_dist")
    _, actions, slots = chances.shape
    action = _read_indices(table, "action", "action", actions)
    given = feedback.get("position")
    if given is None and slots > 1:
        raise ValueError(f"action_dist has {slots} positions, but feedback has no 'position'.")
    position = _read_indices(table, 0 if given is None else given, "position", slots)
    covariates = _context(table, feedback.get("context"))
    if np.ptp(position):
        covariates["position"] = np.array([f"slot {k}" for k in range(slots)])[position]
    arguments = {
        "data": data | covariates,
        "outcome": "reward",
        "treatment": "action",
        "covariates": list(covariates),
        "policy": Discrete(dict(enumerate(chances[table.rows, :, position].T))),
        "logging_prob": feedback.get("pscore"),
    }
    if feedback.get("pi_b") is None:
        return arguments
    logged = _logging_policy(table, feedback["pi_b"], chances.shape)[table.rows, :, position]
    _check_pscore(table, feedback.get("pscore"), logged[table.rows, action])
    return arguments | {"logging_prob": None, "propensity": dict(enumerate(logged.T))}


def _read_policy(table: Table, source: Any, name: str) -> np.ndarray:
    chances = np.asarray(table.align(name, source))
    chances = chances[:, :, None] if chances.ndim == 2 else chances
    if chances.ndim != 3 or len(chances) != len(table):
        raise ValueError(
            f"{name} must have shape ({len(table)}, actions, positions), not {chances.shape}."
        )
    return chances


def _logging_policy(table: Table, source: Any, shape: tuple[int, ...]) -> np.ndarray:
    chances = _read_policy(table, source, "pi_b")
    if chances.shape[1:] not in (shape[1:], (shape[1], 1)):
        raise ValueError(f"pi_b has shape {chances.shape}, but action_dist has {shape}.")
    return np.broadcast_to(chances, shape)


def _check_pscore(table: Table, pscore: Any, taken: np.ndarray) -> None:
    if pscore is not None:
        given = table.numbers(pscore, "pscore")
        requirement = "pscore must be pi_b's probability of the action taken"
        advice = "Remove the one that is not the logging policy from feedback."
        table.refuse(np.abs(given - taken) > SUM_TOLERANCE, requirement, given, advice)


def _context(table: Table, context: Any) -> dict[str, Any]:
    if context is None:
        return {}
    columns = split_columns(context)
    if columns is None or np.shape(context)[0] != len(table):
        raise ValueError(f"context must have shape ({len(table)}, d), not {np.shape(context)}.")
    aligned = (np.asarray(table.align("context", column)) for column in columns.values())
    return {f"context_{j}": column for j, column in enumerate(aligned)}


def _read_indices(table: Table, source: Any, name: str, count: int) -> np.ndarray:
    values = table.numbers(source, name)
    requirement = f"{name} must be a whole number from 0 to {count - 1}, as action_dist has {count}"
    table.refuse(~np.isin(values, np.arange(count)), requirement, values)
    return values.astype(int)
