"""Principal components of a Gaussian kernel, by Nyström's method."""

from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.spatial.distance import pdist, squareform

from kcmc_jax.features.inputs import training_rows
from kcmc_jax.features.linear import FittedLinear, Linear
from kcmc_jax.support.checks import check_count, plain_scalar
from kcmc_jax.tables.size_limits import MAX_LANDMARKS

_LANDMARKS = 256
# The kernel is evaluated against this many landmarks at a time, which bounds the memory.
_BLOCK = 32
# A component with a smaller share of the top eigenvalue is mostly rounding error.
_EIGENVALUE_FLOOR = 1e-10


class FittedKernelPCA(eqx.Module):
    """The map x ↦ (k(x, landmarks) − kernel_mean) @ components that `KernelPCA.fit` returns."""

    scaler: FittedLinear
    bandwidth: Float[np.ndarray, ""]
    landmarks: Float[np.ndarray, "m d"]
    kernel_mean: Float[np.ndarray, " m"]
    components: Float[np.ndarray, "m rank"]

    def transform(self, x: Float[ArrayLike, "n d"]) -> Float[Array, "n rank"]:
        """Return the components of each row, the leading one first."""
        return _project(self, self.scaler.transform(x))

    def _transform_on_host(self, x: np.ndarray) -> np.ndarray:
        """The same in NumPy, which compiles nothing for each new number of rows."""
        z, landmarks = self.scaler._standardise(x) / self.bandwidth, self.landmarks / self.bandwidth
        exponent = z @ landmarks.T - np.sum(z**2, axis=1)[:, None] / 2 - np.sum(landmarks**2, 1) / 2
        return np.exp(exponent) @ self.components - self.kernel_mean @ self.components


class KernelPCA(eqx.Module):
    """The `rank` leading principal components of a Gaussian kernel on standardised covariates.

    `fit` takes x of shape (n, d) and returns a pytree whose `transform` gives (n, rank), in
    memory linear in n. With the same landmarks, a lower rank gives the first columns of a higher
    one. Components that the data do not have, as with a few distinct rows, are zero columns.

    Args:
        rank: the number of features.
        bandwidth: s in exp(−‖x − x′‖² / 2s²); by default the median distance between landmarks.
        landmarks: how many rows stand for the data; by default 256, or `rank` + 1 if that is more.
            The limit is 5,000.
        seed: fixes the choice of landmarks.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(100, 3))
        >>> KernelPCA(5).fit(x).transform(x).shape
        (100, 5)
    """

    rank: int = eqx.field(static=True, converter=plain_scalar)
    bandwidth: float | None = eqx.field(static=True, default=None, converter=plain_scalar)
    landmarks: int | None = eqx.field(static=True, default=None, converter=plain_scalar)
    seed: int = eqx.field(static=True, default=0, converter=plain_scalar)

    def __check_init__(self) -> None:
        check_count("rank", self.rank)
        s, m = self.bandwidth, self.landmarks
        if s is not None and not (isinstance(s, Real) and 0 < float(s) < np.inf):
            raise ValueError(f"`bandwidth` must be a finite number above 0, but is {s!r}.")
        if m is not None:
            check_count("landmarks", m, least=self.rank + 1)

    def fit(
        self,
        x: Float[ArrayLike, "n d"],
        y: Any = None,
        sample_weight: Float[ArrayLike, " n"] | None = None,
    ) -> FittedKernelPCA:
        """Choose landmarks and diagonalise their kernel. `y` is for scikit-learn's protocol."""
        m = self.landmarks or max(_LANDMARKS, self.rank + 1)
        if m > MAX_LANDMARKS:
            raise ValueError(
                f"KernelPCA would have {m:,} landmarks; the limit is {MAX_LANDMARKS:,}. Lower "
                "`landmarks` or `rank`."
            )
        x, weight = training_rows(x, sample_weight)
        scaler = Linear().fit(x, sample_weight=weight)
        landmarks = _spread_rows(scaler._standardise(x), weight, m, self.seed)

        distance = pdist(landmarks)
        bandwidth = self.bandwidth or (np.median(distance[distance > 0]) if distance.any() else 1)
        kernel = np.exp(-0.5 * squareform(distance / bandwidth) ** 2)
        mean = kernel.mean(axis=0)
        values, vectors = np.linalg.eigh(kernel - mean - mean[:, None] + mean.mean())
        values, vectors = values[::-1][: self.rank], vectors[:, ::-1][:, : self.rank]

        present = values > _EIGENVALUE_FLOOR * max(values[0], 1.0)
        # The sign of an eigenvector is up to LAPACK; fix it so that machines agree.
        sign = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(self.rank)])
        # This scale gives each feature variance 1 over the landmarks.
        scale = present * sign * np.sqrt(m) / np.where(present, values, 1.0)
        components = (vectors - vectors.mean(axis=0)) * scale
        return FittedKernelPCA(scaler, np.asarray(float(bandwidth)), landmarks, mean, components)


def _spread_rows(
    z: Float[np.ndarray, "n d"], weight: Float[np.ndarray, " n"], count: int, seed: int
) -> Float[np.ndarray, "m d"]:
    """Return the rows at evenly spaced quantiles of a random direction.

    Unlike a random subset, this sample does not depend on the order of the rows, and it treats a
    weight of 2 as a repeated row.
    """
    varies = z.any(axis=0)
    direction = np.zeros(z.shape[1])
    direction[varies] = np.random.default_rng(seed).normal(size=varies.sum())
    order = np.argsort(z @ direction)
    cumulative = np.cumsum(weight[order])
    # An irrational offset keeps each quantile off the boundary between two rows.
    levels = (np.arange(count) + np.sqrt(0.3)) / count
    return z[order[np.searchsorted(cumulative, levels * cumulative[-1])]]


@jax.jit
def _project(fitted: FittedKernelPCA, z: Float[Array, "n d"]) -> Float[Array, "n rank"]:
    """Loop over the landmarks and not over the rows, so that sharded rows stay where they are."""

    def in_blocks(array: Any) -> Array:
        padding = [(0, -len(array) % _BLOCK)] + [(0, 0)] * (array.ndim - 1)
        padded = jnp.pad(array.astype(z.dtype), padding)
        return padded.reshape(len(padded) // _BLOCK, _BLOCK, *array.shape[1:])

    z = (z / fitted.bandwidth).astype(z.dtype)
    half_norm = 0.5 * jnp.sum(z**2, axis=1, keepdims=True)

    def add_block(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        landmarks, mean, components = block
        kernel = jnp.exp(z @ landmarks.T - half_norm - 0.5 * jnp.sum(landmarks**2, axis=1))
        return total + (kernel - mean) @ components, None

    blocks = (fitted.landmarks / fitted.bandwidth, fitted.kernel_mean, fitted.components)
    start = jnp.zeros_like(half_norm) * jnp.zeros(fitted.components.shape[1], z.dtype)
    # Small components come from cancellation, which an accelerator's fast products would ruin.
    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(add_block, start, tuple(map(in_blocks, blocks)))[0]
