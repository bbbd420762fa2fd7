"""Linear algebra over the rows of a tall matrix, in which only D × D sums meet."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kcmc_jax.support.sharding import count_shards

# Beyond this many entries a basis does not fit in cache.
_LARGE = 2**21
_BLOCK_ROWS = 256


def weighted_sum(weight: Float[Array, "*b n"], basis: Float[Array, "*b n D"]) -> Array:
    """Return Σ weight·ψ."""
    # XLA's product is the faster while the basis fits in cache, and its reduction beyond that.
    if basis.size > _LARGE:
        return jnp.sum(weight[..., None] * basis, axis=-2)
    return jnp.vecmat(weight, basis)


def largest(*arrays: Array) -> tuple[Array, ...]:
    """Return the largest entry of each array, or 0, in one pass and one compiled kernel."""
    zeros = tuple(jnp.zeros((), x.dtype) for x in arrays)
    return lax.reduce(
        arrays, zeros, lambda x, y: tuple(map(jnp.maximum, x, y)), range(arrays[0].ndim)
    )


def gram(
    basis: Float[Array, "n D"], weight: Float[Array, " n"], columns: Array | None = None
) -> Float[Array, "D D"]:
    """Return Σ weight·ψψᵀ. A loop should pass `transposed(basis)`, which doubles the speed."""
    tall = basis.shape[1] <= _BLOCK_ROWS <= len(basis) // count_shards(basis)
    if tall and basis.size > _LARGE // 4:
        return _blocked_gram(basis, weight)
    return (basis.T if columns is None else columns) @ (basis * weight[:, None])


def _blocked_gram(basis: Float[Array, "n D"], weight: Float[Array, " n"]) -> Float[Array, "D D"]:
    """Sum over blocks that fit in cache. A weighted copy of the basis costs more than the sum."""
    shards, size = count_shards(basis), basis.shape[1]
    basis, weight = basis.reshape(shards, -1, size), weight.reshape(shards, -1, 1)
    rows = basis.shape[1]

    def add(block: Array, total: Array) -> Array:
        # The last block overlaps the one before it, and leaves out the rows that they share.
        start = jnp.minimum(block * _BLOCK_ROWS, rows - _BLOCK_ROWS)
        new = (start + jnp.arange(_BLOCK_ROWS) >= block * _BLOCK_ROWS)[:, None]
        part, factor = (lax.dynamic_slice_in_dim(x, start, _BLOCK_ROWS, 1) for x in (basis, weight))
        return total + lax.optimization_barrier(part.mT) @ (part * jnp.where(new, factor, 0))

    zeros = jnp.zeros((shards, size, size), basis.dtype)
    return jnp.sum(lax.fori_loop(0, -(-rows // _BLOCK_ROWS), add, zeros), axis=0)


def transposed(basis: Float[Array, "n D"]) -> Float[Array, "D n"]:
    """Return a copy laid out by columns, which XLA may not fold back into its slower product."""
    return lax.optimization_barrier(basis.T)


def whiten(
    basis: Float[Array, "n D"], weight: Float[Array, " n"]
) -> tuple[Float[Array, "n D"], Float[Array, "D D"]]:
    """Return `basis @ T` and T, such that the new columns are orthonormal under `weight`.

    A direction in which the columns are dependent, up to rounding, becomes a column of zeros.
    A Gram matrix resolves only the square root of the precision, so an ill-conditioned basis gets
    a second pass, and nothing is dropped before that one.
    """
    # Just above the rounding of an eigenvalue: 1e-13 in float64 and 2e-6 in float32.
    floor = float(jnp.finfo(basis.dtype).eps) ** 0.83

    def refine(state: tuple) -> tuple:
        white, transform, passes, _ = state
        square = gram(white, weight)
        unit = jnp.where(passes == 0, _inverse(jnp.sqrt(jnp.diag(square))), 1)
        # An eigenvalue of −1 tells an empty column from a direction that is only hard to resolve.
        square = square * unit * unit[:, None] - jnp.diag(jnp.diag(square) == 0)
        values, vectors = jnp.linalg.eigh(square, symmetrize_input=False)
        top = jnp.maximum(values[-1], 1)
        kept = values > jnp.where(passes == 0, -0.5, floor * top)
        step = (
            unit[:, None] * vectors * jnp.where(kept, jnp.maximum(values, floor * top) ** -0.5, 0)
        )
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


def ridged_cholesky(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Factor a Gram matrix whose columns were not whitened, and may be dependent."""
    return cholesky(
        matrix + float(jnp.finfo(matrix.dtype).eps) ** 0.83 * jnp.diag(jnp.diag(matrix))
    )


def inverse_root(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Return R with RᵀR the inverse of a Gram matrix, so that R·ψ is white."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(ridged_cholesky(matrix), identity, lower=True)


def cholesky_solve(factor: Float[Array, "D D"], right: Float[Array, " D"]) -> Float[Array, " D"]:
    """Solve the system whose matrix `cholesky` factored."""
    return jax.scipy.linalg.cho_solve((factor, True), right)


def _inverse(x: Array) -> Array:
    return jnp.where(x > 0, 1 / x, 0)
