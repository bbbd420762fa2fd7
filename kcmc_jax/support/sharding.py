"""Rows that are split into equal blocks across devices, and picked without leaving them."""

import jax
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from kcmc_jax.support.checks import is_concrete


def count_shards(array: Array) -> int:
    """Return the number of devices that the rows can be split across, also under a transform."""
    devices = jax.typeof(array).sharding.mesh.size
    return devices if devices and len(array) % devices == 0 else 1


def leave_layout_to_compiler(array: Array) -> Array:
    """Return the array where it is, on a mesh that does not ask each operation for its layout."""
    if not is_concrete(array) or not isinstance(sharding := array.sharding, NamedSharding):
        return array
    mesh = sharding.mesh.update(axis_types=(AxisType.Auto,) * len(sharding.mesh.axis_names))
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def smallest_rows(x: Float[Array, " n"], shards: int, size: int) -> Int[Array, "shards size"]:
    """Return where the `size` smallest entries of each shard are."""

    def select(blocks: Array) -> Array:
        # Selection is many times faster in float32.
        return lax.top_k(-blocks.astype("float32"), size)[1]

    if shards > 1:
        # Left to itself, the compiler would gather all rows for `top_k`.
        mesh = jax.typeof(x).sharding.mesh
        by_rows = PartitionSpec(mesh.axis_names)
        select = jax.shard_map(select, mesh=mesh, in_specs=by_rows, out_specs=by_rows)
    return select(x.reshape(shards, -1))


def take_rows(x: Array, index: Int[Array, "shards size"]) -> Array:
    """Return the rows that `index` picks within each shard."""
    blocks = x.reshape(len(index), -1, *x.shape[1:])
    taken = jax.vmap(lambda block, i: block.at[i].get(mode="promise_in_bounds"))(blocks, index)
    return taken.reshape(-1, *x.shape[1:])


def put_rows(x: Array, index: Int[Array, "shards size"], values: Array) -> Array:
    """Return the vector `x` with `values` at the rows that `index` picks within each shard."""

    def put(block: Array, i: Array, new: Array) -> Array:
        return block.at[i].set(new, unique_indices=True, mode="promise_in_bounds")

    return jax.vmap(put)(x.reshape(len(index), -1), index, values).ravel()
