"""A start for the ascent of a network with hidden layers.

The slope of a policy's value vanishes wherever the policy is already sure, rightly or not, so from
a blank start a network often gives up an arm for good. The cross-entropy has no such plateaus.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy.special import softmax

from kcmc_jax.maximin.policies import ParametricPolicy

_STEPS = 300
_LEARNING_RATE = 0.05
_MOST_ROWS = 5_000
# The root mean square of the log odds to imitate: clear, but far from sure.
_SHARPNESS = 1.0


def arm_chances(network: ParametricPolicy, x: Any) -> Array:
    """The (n, K) probabilities of a network over two arms or more."""
    chances = network.predict(x)
    return jnp.stack([1 - chances, chances], axis=1) if chances.ndim == 1 else chances


def imitating(
    network: ParametricPolicy, x: np.ndarray, expected: np.ndarray, mass: np.ndarray
) -> ParametricPolicy:
    """The network fitted to favour the arms whose `expected` outcome (n, K) is highest."""
    rows = np.flatnonzero(mass)[:: -(-np.count_nonzero(mass) // _MOST_ROWS)]
    advantage = expected[rows] - expected[rows].mean(axis=1, keepdims=True)
    goal = softmax(_SHARPNESS * advantage / (advantage.std() or 1), axis=1)
    return _fit(network, x[rows], goal * (mass[rows] / mass[rows].sum())[:, None])


@eqx.filter_jit
def _fit(network: ParametricPolicy, x: Any, goal: Any) -> ParametricPolicy:
    optimizer = optax.adam(_LEARNING_RATE)

    def loss(network: ParametricPolicy) -> Array:
        return -jnp.sum(goal * jnp.log(arm_chances(network, x) + 1e-12))

    def step(_: int, state: tuple[Any, Any]) -> tuple[Any, Any]:
        updates, memory = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], updates), memory

    start: Any = network
    return jax.lax.fori_loop(0, _STEPS, step, (start, optimizer.init(start)))[0]
