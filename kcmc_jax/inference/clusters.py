"""The independent units of a sample: its rows, or clusters of them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from kcmc_jax.problem import Problem
from kcmc_jax.support.checks import is_concrete

Clusters = Int[Array, " n"] | None


def label_codes(name: str, labels: Any, n: int) -> Int[np.ndarray, " n"]:
    """Number labels of any kind from 0, in sorted order."""
    labels = np.asarray(labels)
    if labels.shape != (n,):
        raise ValueError(f"`{name}` must have shape ({n},), but has shape {labels.shape}.")
    try:
        missing = labels != labels
        if labels.dtype == object:
            missing |= np.array([label is None for label in labels])
        if missing.any():
            raise ValueError(
                f"`{name}` must have no missing labels, but has {missing.sum()}; "
                f"the first is row {missing.argmax()}."
            )
        return np.unique(labels, return_inverse=True)[1]
    except TypeError as error:
        raise ValueError(
            f"`{name}` has missing labels, or labels of mixed types: {error}"
        ) from error


def read_clusters(cluster: Any, problem: Problem) -> Clusters:
    """Return each row's cluster as a number below n."""
    if cluster is None:
        return None
    n, weight = len(problem.outcome), problem.sample_weight
    if not is_concrete(cluster):
        if cluster.shape != (n,):
            raise ValueError(f"`cluster` must have shape ({n},), but has shape {cluster.shape}.")
        return jnp.unique(cluster, size=n, return_inverse=True)[1]
    codes = label_codes("cluster", cluster, n)
    counted = codes[np.asarray(weight) > 0] if weight is not None and is_concrete(weight) else codes
    if np.ptp(counted) == 0:
        raise ValueError("`cluster` must have at least 2 clusters of positive weight, but has 1.")
    return jnp.asarray(codes)


def namespace(array: Any) -> Any:
    """Return NumPy for its own arrays, which spares a compilation, and otherwise JAX's NumPy."""
    return np if isinstance(array, np.ndarray | np.generic | float) else jnp


def unit_sums(rows: Any, cluster: Any) -> Any:
    """Sum within clusters. The result is padded with zeros to n entries, a static shape."""
    if cluster is None:
        return rows
    if namespace(rows) is np:
        return np.bincount(cluster, rows, len(rows))
    return jax.ops.segment_sum(rows, cluster, len(rows))


def count_units(marked: Any, cluster: Any) -> Any:
    """Count the units that have a marked row."""
    return (unit_sums(marked.astype(np.int32), cluster) > 0).sum()


def number_units(problem: Problem, cluster: Clusters) -> Int[np.ndarray, " n"]:
    """Number the units that have weight from 0, and give −1 to rows of no weight."""
    kept = np.asarray(problem.mass) > 0
    labels = np.arange(len(kept)) if cluster is None else np.asarray(cluster)
    units = np.full(len(kept), -1)
    units[kept] = np.unique(labels[kept], return_inverse=True)[1]
    return units


def reweighted(problem: Problem, factor: Any) -> Problem:
    """Return the problem with each row's sample weight multiplied by `factor`."""
    weight = jnp.asarray(factor, problem.outcome.dtype)
    if problem.sample_weight is not None:
        weight *= problem.mass
    return eqx.tree_at(
        lambda problem: problem.sample_weight, problem, weight, is_leaf=lambda leaf: leaf is None
    )
