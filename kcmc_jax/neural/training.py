"""Minibatch training of h = (π/p)·network(inputs), stopped early on rows that it does not see."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from kcmc_jax.program import Program, capped
from kcmc_jax.solvers.first_order.minibatch import Sampler, take_step
from kcmc_jax.solvers.first_order.smoothing import best_eta_f
from kcmc_jax.support.compiling import quick_jit
from kcmc_jax.support.optimizers import adapt

Network = Callable[[Float[Array, " k"]], Array]

# Without a box, one outlier's gradient can be thousands of times the usual size.
DEFAULT_OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(3e-3))
_ROUND_STEPS = 50
# Stop after this many rounds without a better bound on the validation rows.
_PATIENCE = 10
_PREDICTION_ROWS = 8192


class Part(NamedTuple):
    """Some rows: their program, whose only column is π/p, and their inputs."""

    program: Program
    inputs: Float[Array, "n k"]


class _State(NamedTuple):
    """`average` is a moving average of `params`, and is what gets judged."""

    params: Any
    average: Any
    optimizer: Any


class _Settings(NamedTuple):
    """All that is not an array, which keys the compiled code."""

    skeleton: Any
    optimizer: optax.GradientTransformation
    batch_size: int


def train(
    network: Network,
    training: Part,
    validation: Part,
    optimizer: optax.GradientTransformation,
    batch_size: int,
    max_steps: int,
    key: PRNGKeyArray,
    bar: tqdm,
) -> tuple[Network, int]:
    """Return the network with the best bound on `validation`, and the steps it had taken."""
    params, skeleton = eqx.partition(network, eqx.is_inexact_array)
    settings = _Settings(skeleton, optimizer, batch_size)
    state, sampler = (
        _State(params, params, adapt(optimizer).init(params)),
        _sampler(training.program),
    )
    least, eta_f = _validation_gain(params, validation, skeleton)
    best, best_steps = params, 0
    for start in range(0, max_steps, _ROUND_STEPS):
        stop = min(start + _ROUND_STEPS, max_steps)
        state = _round(state, sampler, training.inputs, eta_f, key, start, stop, settings)
        gain, eta_f = _validation_gain(state.average, validation, skeleton)
        bar.update(stop - start)
        if not jnp.isfinite(gain):
            raise ValueError(
                f"The network gave NaN or an infinity by step {stop}. Lower the learning rate."
            )
        if gain < least:
            least, best, best_steps = gain, state.average, stop
        if stop - best_steps >= _PATIENCE * _ROUND_STEPS:
            break
    return eqx.combine(best, skeleton), best_steps


def predict(network: Network, inputs: Float[Array, "n k"]) -> Float[Array, " n"]:
    """Apply the network to each row, a bounded number of rows at a time."""
    outputs = lax.map(network, inputs, batch_size=min(len(inputs), _PREDICTION_ROWS))
    return outputs.reshape(len(inputs)).astype(inputs.dtype)


def residuals(network: Network, part: Part) -> Float[Array, " n"]:
    """Return e = h − r."""
    return part.program.basis[:, 0] * predict(network, part.inputs) - part.program.reward


@quick_jit
def _sampler(program: Program) -> Sampler:
    return Sampler.build(capped(program))


@functools.partial(quick_jit, static_argnames="skeleton")
def _validation_gain(params: Any, part: Part, skeleton: Any) -> tuple[Array, Array]:
    """Return the gain at the best η_f, and that η_f, which therefore needs no training."""
    program, e = capped(part.program), residuals(eqx.combine(params, skeleton), part)
    eta_f = best_eta_f(program, e)
    return program.gain(e, eta_f), eta_f


@functools.partial(quick_jit, static_argnames="settings")
def _round(
    state: _State,
    sampler: Sampler,
    inputs: Float[Array, "n k"],
    eta_f: Float[Array, ""],
    key: PRNGKeyArray,
    start: int,
    stop: int,
    settings: _Settings,
) -> _State:
    def step(number: Array, last: _State) -> _State:
        rows, batch = sampler.draw(jax.random.fold_in(key, number), settings.batch_size)

        def loss(params: Any) -> Array:
            network = eqx.combine(params, settings.skeleton)
            return batch.gain(residuals(network, Part(batch, inputs[rows])), eta_f)

        params, optimizer = take_step(adapt(settings.optimizer), loss, last.params, last.optimizer)
        return _State(params, optax.incremental_update(params, last.average, 0.02), optimizer)

    return lax.fori_loop(start, stop, step, state)
