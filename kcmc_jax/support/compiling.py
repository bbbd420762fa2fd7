"""`jit` for entry points, whose first call should not keep the user waiting."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from kcmc_jax.support.checks import is_concrete
from kcmc_jax.support.forks import refuse_fork

_Result = TypeVar("_Result")

# A solver is some hundreds of small kernels. These options halve the time to compile them on a CPU
# and leave their speed as it is. They hold for one compilation, and change no setting of JAX.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_backend_optimization_level": 2,
}
# Summing in a tree takes three kernels, and only float32 needs it for accuracy.
_QUICK_FLOAT64 = _QUICK | {"xla_disable_hlo_passes": "tree_reduction_rewriter"}


def is_eager(*trees: Any) -> bool:
    """Tell whether a computation on these values would run now, outside any transform."""
    refuse_fork()
    # Inside `jit` even an operation on constants is traced.
    return is_concrete(trees, jnp.logical_not(True))


def quick_jit(
    function: Callable[..., _Result], static_argnames: str | Sequence[str] = ()
) -> Callable[..., _Result]:
    """Return `jax.jit(function)`, but quicker to compile when it is called eagerly."""
    plain = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def quick(narrow: bool) -> Callable[..., _Result]:
        wanted = _QUICK if narrow else _QUICK_FLOAT64
        options = _accepted(*wanted.items())
        if not options:
            return plain
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Result:
        leaves = jax.tree.leaves((args, kwargs))
        # JAX takes compiler options on an outermost `jit` only.
        if not is_eager(leaves):
            return plain(*args, **kwargs)
        narrow = jnp.result_type(float) == jnp.float32
        narrow |= any(getattr(leaf, "dtype", None) == jnp.float32 for leaf in leaves)
        return quick(bool(narrow))(*args, **kwargs)

    return call


@functools.cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Return the options that this XLA knows. Its releases drop and rename them freely."""
    if not options or jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        rest = [option for option in options if option[0] not in str(error)]
        return _accepted(*rest) if len(rest) < len(options) else {}
    return dict(options)
