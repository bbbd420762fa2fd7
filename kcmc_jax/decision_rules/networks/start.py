"""The rule that follows the outcome model, from which the ascent of a rule for arms starts.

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

from kcmc_jax.decision_rules.networks.policy import arm_chances
from kcmc_jax.maximin.policies import ParametricPolicy

_STEPS = 300
_LEARNING_RATE = 0.05
_MOST_ROWS = 5_000
# The root mean square of the log odds to imitate: clear, but far from sure.
_SHARPNESS = 1.0
# Times this, they leave only the rows near a boundary to chance.
_DECISIVE = 30.0


def imitating(
    network: ParametricPolicy, x: np.ndarray, expected: np.ndarray, mass: np.ndarray
) -> ParametricPolicy:
    """The network fitted to favour the arms whose `expected` outcome (n, K) is highest."""
    rows = np.flatnonzero(mass)[:: -(-np.count_nonzero(mass) // _MOST_ROWS)]
    advantage = expected[rows] - expected[rows].mean(axis=1, keepdims=True)
    goal = softmax(_SHARPNESS * advantage / (advantage.std() or 1), axis=1)
    return _fit(network, x[rows], goal * (mass[rows] / mass[rows].sum())[:, None])


def decisive(network: ParametricPolicy) -> ParametricPolicy:
    """The network that all but surely takes the arm which this one favours."""
    return eqx.tree_at(
        lambda each: (each.weights[-1], each.biases[-1]),
        network,
        replace_fn=lambda layer: _DECISIVE * layer,
    )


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
