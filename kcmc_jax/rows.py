"""Linear algebra over the rows of a tall matrix, in which only D × D sums meet."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kcmc_jax.checks import is_concrete


def count_shards(array: Array) -> int:
    """Return the number of blocks that the rows are split into across devices."""
    if not is_concrete(array) or array.size == 0:
        return 1
    return array.shape[0] // array.sharding.shard_shape(array.shape)[0]


def gram(basis: Float[Array, "n D"], weight: Float[Array, " n"]) -> Float[Array, "D D"]:
    """Return Σ weight·ψψᵀ."""
    return (basis * weight[:, None]).T @ basis


def whiten(
    basis: Float[Array, "n D"], weight: Float[Array, " n"]
) -> tuple[Float[Array, "n D"], Float[Array, "D D"]]:
    """Return `basis @ T` and T, such that the new columns are orthonormal under `weight`.

    A direction in which the columns are dependent, up to rounding, becomes a column of zeros.
    A Gram matrix resolves only the square root of the precision, so an ill-conditioned basis gets
    a second pass, and nothing is dropped before that one.
    """
    size = basis.shape[1]
    # Just above the rounding of an eigenvalue: 1e-13 in float64 and 2e-6 in float32.
    floor = float(jnp.finfo(basis.dtype).eps) ** 0.83

    def refine(state: tuple) -> tuple:
        white, transform, passes, _ = state
        square = gram(white, weight)
        unit = jnp.where(passes == 0, _inverse(jnp.sqrt(jnp.diag(square))), 1)
        empty = jnp.sum(jnp.diag(square) == 0)
        values, vectors = jnp.linalg.eigh(square * unit * unit[:, None], symmetrize_input=False)
        top = jnp.maximum(values[-1], 1)
        kept = (jnp.arange(size) >= empty) & ((passes == 0) | (values > floor * top))
        step = unit[:, None] * vectors * jnp.where(kept, jnp.maximum(values, floor * top) ** -0.5, 0)
        done = (passes == 1) | jnp.all(~kept | (values > floor**0.4 * top))
        return white @ step, transform @ step, passes + 1, done

    # Scaling by the largest entry first keeps the squares from overflowing.
    scale = _inverse(jnp.max(jnp.where(weight[:, None] > 0, jnp.abs(basis), 0), axis=0))
    start = (basis * scale, jnp.diag(scale), 0, False)
    white, transform, *_ = lax.while_loop(lambda state: ~state[-1], refine, start)
    return white, transform


def cholesky(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Factor a semidefinite matrix, with just the ridge that rounding calls for."""
    diagonal = jnp.diag(matrix)
    ridge = jnp.where(diagonal > 0, 16 * jnp.finfo(matrix.dtype).eps * diagonal, 1)
    return lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)


def cholesky_solve(factor: Float[Array, "D D"], right: Float[Array, " D"]) -> Float[Array, " D"]:
    """Solve the system whose matrix `cholesky` factored."""
    return jax.scipy.linalg.cho_solve((factor, True), right)


def _inverse(x: Array) -> Array:
    return jnp.where(x > 0, 1 / x, 0)
