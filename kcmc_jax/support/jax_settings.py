"""The settings of JAX that a `with` block makes for its own thread, carried to another."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

# Those that choose where the work runs, change its numbers, or serve to debug it.
_NAMES = (
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "transfer_guard_host_to_device",
    "transfer_guard_device_to_device",
    "transfer_guard_device_to_host",
    "debug_nans",
    "debug_infs",
    "disable_jit",
    "log_compiles",
    "explain_cache_misses",
)


def current_settings() -> dict[str, Any]:
    """This thread's settings, less any that this release of JAX has dropped."""
    return {name: getattr(jax.config, f"jax_{name}") for name in _NAMES if hasattr(jax, name)}


@contextmanager
def following(settings: dict[str, Any]) -> Iterator[None]:
    """Give this thread the settings of another."""
    own = current_settings()
    with ExitStack() as undo:
        for name, value in settings.items():
            if value != own[name]:
                undo.enter_context(getattr(jax, name)(value))
        yield
