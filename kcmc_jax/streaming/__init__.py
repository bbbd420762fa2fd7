"""A bound from data that never sits in memory whole."""

from kcmc_jax.streaming.bound import streaming_bound

__all__ = ["streaming_bound"]
