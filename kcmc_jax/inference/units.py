"""The independent units of a sample: its rows, or clusters of them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.checks import is_concrete
from kcmc_jax.problem import Problem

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


def unit_sums(rows: Float[Array, "n ..."], cluster: Clusters) -> Float[Array, "n ..."]:
    """Sum within clusters. The result is padded with zeros to n entries, a static shape."""
    return rows if cluster is None else jax.ops.segment_sum(rows, cluster, len(rows))


def count_units(marked: Bool[Array, " n"], cluster: Clusters) -> Int[Array, ""]:
    """Count the units that have a marked row."""
    return jnp.sum(unit_sums(marked.astype(jnp.int32), cluster) > 0)


def standard_error(
    values: Float[Array, " n"], mass: Float[Array, " n"], cluster: Clusters, small_sample: bool
) -> Float[Array, ""]:
    """Return the standard error of the mean of `values` under sampling weights."""
    error = jnp.linalg.norm(_deviations(values, mass, cluster))
    if cluster is None or not small_sample:
        return error
    clusters = count_units(mass > 0, cluster).astype(error.dtype)
    return error * jnp.sqrt(clusters / (clusters - 1))


def degrees_of_freedom(
    values: Float[Array, " n"], mass: Float[Array, " n"], cluster: Clusters
) -> Float[Array, ""]:
    """Return Satterthwaite's 2·s⁴/var(s²) for the standard error s, at most the units less 1."""
    deviations = _deviations(values, mass, cluster)
    size, units = jnp.linalg.norm(deviations), count_units(mass > 0, cluster).astype(mass.dtype)
    variance = jnp.sum((deviations / jnp.where(size > 0, size, 1)) ** 4) - 1 / units
    return 2 / jnp.maximum(variance, 2 / (units - 1))


def _deviations(values: Array, mass: Array, cluster: Clusters) -> Float[Array, " n"]:
    """Return each unit's term in the error of the mean."""
    values = jnp.where(mass > 0, values, 0)
    return unit_sums(mass * (values - mass @ values), cluster)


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
