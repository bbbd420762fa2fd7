"""Logs in the format of Open Bandit Pipeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Discrete
from kcmc_jax.tables.table import Table


def from_bandit_feedback(feedback: Mapping[str, Any], action_dist: Any) -> dict[str, Any]:
    """Return the arguments of `analyze` for Open Bandit Pipeline's logs and evaluated policy.

    Args:
        feedback: `action` and `reward` of shape (n,), and where they exist `context` (n, d),
            `position` (n,) and `pscore` (n,), the probability of the action taken.
        action_dist: (n, actions, positions) the policy's probabilities, or (n, actions).

    Use it as `analyze(**from_bandit_feedback(feedback, action_dist))`.

    >>> feedback = {"action": [0, 1], "reward": [1, 0], "pscore": [0.5, 0.5], "context": [[3], [4]]}
    >>> from_bandit_feedback(feedback, np.full((2, 2, 1), 0.5))["covariates"]
    ['context_0']
    """
    if absent := [key for key in ("action", "reward") if feedback.get(key) is None]:
        raise ValueError(f"feedback has no {absent[0]!r}; its keys are {list(feedback)}.")
    data = {key: feedback[key] for key in ("action", "reward")}
    table = Table(data)
    n, chances = len(table), np.asarray(action_dist)
    chances = chances[:, :, None] if chances.ndim == 2 else chances
    if chances.ndim != 3 or len(chances) != n:
        raise ValueError(
            f"action_dist must have shape ({n}, actions, positions), not {chances.shape}."
        )
    _, actions, slots = chances.shape
    _check_indices(table, table.numbers("action", "action"), "action", actions)
    if feedback.get("position") is None and slots > 1:
        raise ValueError(f"action_dist has {slots} positions, but feedback has no 'position'.")
    given = feedback.get("position")
    position = table.numbers(0 if given is None else given, "position")
    _check_indices(table, position, "position", slots)
    position = position.astype(int)

    covariates: dict[str, Any] = {}
    if feedback.get("context") is not None:
        context = np.asarray(feedback["context"])
        if context.ndim != 2 or len(context) != n:
            raise ValueError(f"context must have shape ({n}, d), not {context.shape}.")
        covariates = {f"context_{j}": column for j, column in enumerate(context.T)}
    if np.ptp(position):
        covariates["position"] = np.array([f"slot {k}" for k in range(slots)])[position]
    return {
        "data": data | covariates,
        "outcome": "reward",
        "treatment": "action",
        "covariates": list(covariates),
        "policy": Discrete(dict(enumerate(chances[np.arange(n), :, position].T))),
        "logging_prob": feedback.get("pscore"),
    }


def _check_indices(table: Table, values: np.ndarray, name: str, count: int) -> None:
    requirement = f"{name} must be a whole number from 0 to {count - 1}, as action_dist has {count}"
    table.refuse(~np.isin(values, np.arange(count)), requirement, values)
