"""The basis ψ, built so that it can hold the sharp dual solution."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kcmc_jax.features.inputs import numbers, require
from kcmc_jax.support.checks import check_row_labels, is_concrete
from kcmc_jax.support.forks import refuse_fork

# Beyond this many labels, or where most labels occur once, the action is surely continuous.
_MAX_ARMS = 1000
_FEW_ARMS = 20


def build_basis(
    features: Float[ArrayLike, "n k"] | None,
    action: Any,
    logging_prob: Float[ArrayLike, " n"],
    target_prob: Float[ArrayLike, " n"],
    *,
    constant: bool = False,
    arms: Sequence[Any] | None = None,
    signed: bool = True,
) -> Float[Array, "n D"]:
    """Return the columns (π/p)·1{row in group}·[1, features], a group being an arm and a sign of π.

    For a box the sharp solution is π/p times a quantile of the outcome. That quantile differs
    between arms and jumps where π changes sign, hence the groups. The columns run feature by
    feature, so with G groups the first `constant` + G·(1 + r) are the basis of the first r
    features. A group that is seen to be empty gets no columns, except with `arms` and
    `signed=False`, which give every part of a table the same columns.

    Args:
        features: (n, k) functions of the covariates, or None for each group's constant alone.
        action: (n,) labels of the arms. None for a continuous action, which then belongs among
            the inputs of the features.
        logging_prob: (n,) p, the probability or density of the action taken.
        target_prob: (n,) π, the same under the evaluated policy; signed for a contrast.
        constant: put a column of ones first. Set it when the model has a divergence.
        arms: the labels, in the order of the columns. Needed when `action` is traced.
        signed: split by the sign of π. A traced π keeps the columns of both signs, so turn this
            off there if no arm has both.

    Returns:
        The basis ψ, of shape (n, D).

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450.

    Examples:
        >>> build_basis([[2.0], [3.0]], ["a", "b"], [0.5, 0.25], [1.0, 1.0]).tolist()
        [[2.0, 0.0, 4.0, 0.0], [0.0, 4.0, 0.0, 12.0]]
    """
    refuse_fork()
    rows = {"logging_prob": logging_prob, "target_prob": target_prob}
    check_row_labels({"features": features, "action": action, **rows})
    p = numbers("logging_prob", logging_prob, 1)
    n = len(p)
    if n == 0:
        raise ValueError("`logging_prob` has no rows.")
    require("logging_prob", p, p <= 0, "be above 0")
    target = numbers("target_prob", target_prob, 1, n)
    features = np.empty((n, 0)) if features is None else numbers("features", features, 2, n)

    members = _arm_members(action, arms, n)
    placed: Any = sum(members) == 1
    if is_concrete(placed) and not placed.all():
        raise ValueError(
            f"`action` must be exactly one of the arms, and not missing. {(~placed).sum()} of {n} "
            f"rows fail; the first is row {placed.argmin()}."
        )

    signs = [target > 0, target < 0] if signed else [target != 0]
    groups = [arm & sign for arm in members for sign in signs]
    if arms is None or signed:
        # One zero column stands in when π is zero throughout, so that there is still a basis.
        groups = [group for group in groups if not is_concrete(group) or group.any()] or groups[:1]
    return _columns(features, jnp.stack(groups, axis=1), placed, target / p, constant)


@jax.jit(static_argnames="constant")
def _columns(
    features: Array, groups: Array, placed: Array, ratio: Array, constant: bool
) -> Float[Array, "n D"]:
    def after_ones(columns: Array) -> Array:
        return jnp.pad(columns, ((0, 0), (1, 0)), constant_values=1)

    # Under a transform nothing can be raised, so a row outside the arms becomes NaN.
    factors = jnp.where(placed[:, None], groups * ratio[:, None], jnp.nan)
    products = after_ones(features)[:, :, None] * factors[:, None, :]
    basis = products.reshape(len(ratio), -1)
    return after_ones(basis) if constant else basis


def _arm_members(action: Any, arms: Sequence[Any] | None, n: int) -> list[Any]:
    """Return one mask of rows for each arm."""
    if action is None:
        if arms is not None:
            raise ValueError("`arms` were given without an action; pass the action of each row.")
        return [np.ones(n, bool)]
    if not isinstance(action, jax.Array):
        action = np.asarray(action)
    if action.shape != (n,):
        raise ValueError(f"`action` must have shape ({n},), but has shape {action.shape}.")
    members = [action == arm for arm in (_distinct_labels(action) if arms is None else arms)]
    if not members:
        raise ValueError("`arms` is empty; list every label of action.")
    return members


def _distinct_labels(action: Any) -> np.ndarray:
    if not is_concrete(action):
        raise ValueError("`action` is traced, so its labels are unknown; pass them as arms=(0, 1).")
    try:
        labels = np.unique(np.asarray(action))
    except TypeError as error:
        raise ValueError(
            f"`action` has missing labels, or labels of mixed types: {error}"
        ) from error
    if len(labels) > min(_MAX_ARMS, max(_FEW_ARMS, len(action) // 2)):
        raise ValueError(
            f"`action` has {len(labels)} distinct values in {len(action)} rows. For a continuous "
            "`action` pass action=None and make the features depend on it; if these are arms, "
            "list them in arms=."
        )
    return labels
