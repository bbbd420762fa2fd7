"""One problem from the rows of many processes, on JAX's own `jax.distributed`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike

from kcmc_jax.problem import Problem
from kcmc_jax.support.checks import as_numbers, own_copy

_Result = TypeVar("_Result")


def global_problem(
    outcome: ArrayLike,
    logging_prob: ArrayLike,
    target_prob: ArrayLike,
    basis: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> Problem:
    """Return one `Problem` that holds the rows of all processes, sharded over all devices.

    Every process calls it with its own rows, as for `Problem`, and the rows stay where they are.
    The counts may differ: rows of sample weight 0 fill up the shorter shards. Each column of
    `basis` must mean the same on every process: share one fitted feature map, and give
    `build_basis` its `arms` and `signed=False`. If one process has bad input, all raise.

    Args:
        outcome, logging_prob, target_prob, basis, sample_weight: this process's rows, as in
            `Problem`.

    Returns:
        The same sharded `Problem` on every process.

    Examples:
        >>> global_problem([1.0, 3.0], [0.5, 0.5], [1.0, 0.5], [[1.0], [1.0]]).mass.tolist()
        [0.5, 0.5]
    """

    def read() -> list[np.ndarray]:
        # A process whose rows all weigh 0 is no fault, so the weights are checked in the whole.
        local = Problem(outcome, logging_prob, target_prob, basis)
        n, dtype = len(local.outcome), local.outcome.dtype
        weight = np.ones(n) if sample_weight is None else as_numbers("sample_weight", sample_weight)
        if weight.shape != (n,):
            raise ValueError(f"`sample_weight` must have shape ({n},), but has {weight.shape}.")
        return [np.asarray(x, dtype) for x in (*jax.tree.leaves(local), weight)]

    *fields, weight = _together(read)
    y, p, pi, psi = (_shard(x, "edge") for x in fields)
    return Problem(y, p, pi, psi, _shard(weight, "constant"))


def shard_rows(rows: ArrayLike) -> Array:
    """Return one array of every process's `rows`, laid out as `global_problem` lays out its own.

    Use it for covariates and actions, to compute features or a policy where the rows are, and put
    the result into the problem with `dataclasses.replace`. Copies of a process's last row fill up
    a shorter shard.

    Args:
        rows: this process's rows, as an array of any shape (n, ...).

    Returns:
        A sharded array with as many rows as the global problem.

    Examples:
        >>> shard_rows(np.ones((4, 3))).shape
        (4, 3)
    """

    def read() -> np.ndarray:
        array = np.asarray(as_numbers("rows", rows))
        if array.ndim not in (1, 2) or len(array) == 0:
            raise ValueError(f"`rows` must have shape (n,) or (n, d), n > 0. Got {array.shape}.")
        return array

    return _shard(_together(read), "edge")


def _together(read: Callable[[], _Result]) -> _Result:
    """Return `read()`, or raise on every process if it refused on any, so that none waits."""
    try:
        result = read()
    except ValueError:
        process_allgather(np.array(True))
        raise
    if (failed := process_allgather(np.array(False))).any():
        raise ValueError(f"Process {failed.argmax()} has bad input. Its own error names the cause.")
    return result


def _shard(local: np.ndarray, padding: Any) -> Array:
    """Pad the rows until every device has as many as the fullest, and join the processes."""
    dtype = jax.dtypes.canonicalize_dtype(local.dtype)
    share = -(-len(local) // jax.local_device_count())
    columns = local.shape[1] if local.ndim == 2 else -1
    shares, widths, types = process_allgather(np.array([share, columns, ord(dtype.char)])).T
    if np.ptp(widths):
        raise ValueError(
            f"Every process must have the same columns, but their counts are {widths.tolist()}. "
            "`build_basis(..., arms=..., signed=False)` keeps an arm that one process lacks."
        )
    if np.ptp(types):
        names = ", ".join(np.dtype(chr(code)).name for code in types)
        raise ValueError(f"Every process must use one number type, but theirs are {names}.")
    if missing := shares.max() * jax.local_device_count() - len(local):
        local = np.pad(local, [(0, missing)] + [(0, 0)] * (local.ndim - 1), padding)
    sharding = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    shape = (int(shares.max()) * jax.device_count(), *local.shape[1:])
    return jax.make_array_from_process_local_data(sharding, own_copy(local, dtype), shape)
