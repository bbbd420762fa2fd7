"""One stage of L-BFGS or of FISTA. This is the only module that imports jaxopt."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kcmc_jax.solvers.first_order.smoothing import Position, Smoothed, keep_feasible


@functools.cache
def _jaxopt() -> Any:
    with warnings.catch_warnings():
        # Its notice that it is no longer maintained is for us. Users can do nothing about it.
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        import jaxopt
    return jaxopt


def lbfgs(
    smoothed: Smoothed, x: Position, target: Array, max_steps: Array
) -> tuple[Position, Array, Array]:
    """Descend by L-BFGS on η and the root of η_f, which needs no constraint."""

    def objective(z: Position) -> tuple[Array, Position]:
        value, gradient = smoothed.value_and_gradient(z.at[-1].multiply(z[-1]))
        return value, gradient.at[-1].multiply(2 * z[-1])

    solver = _jaxopt().LBFGS(
        objective,
        value_and_grad=True,
        history_size=20,
        linesearch_init="current",
        max_stepsize=1e6,
        stop_if_linesearch_fails=True,
        implicit_diff=False,
    )

    def step(carry: tuple) -> tuple:
        z, state, _ = carry
        moved, new = solver.update(z, state._replace(stepsize=jnp.ones_like(state.stepsize)))
        fell = new.value < state.value
        new = new._replace(error=jnp.where(fell, new.error, jnp.linalg.norm(state.grad)))
        return jnp.where(fell, moved, z), new, fell

    def unfinished(carry: tuple) -> Array:
        _, state, fell = carry
        return fell & (state.error > target) & (state.iter_num < max_steps)

    # The root's gradient vanishes at 0, so a budget that was slack could never bind again.
    z = x.at[-1].set(jnp.sqrt(jnp.maximum(x[-1], jnp.minimum(target, smoothed.width) / 16)))
    z, state, _ = lax.while_loop(unfinished, step, (z, solver.init_state(z), jnp.array(True)))
    return z.at[-1].multiply(z[-1]), state.error, state.iter_num.astype(jnp.int32)


def fista(
    smoothed: Smoothed,
    x: Position,
    target: Array,
    max_steps: Array,
    prox: Callable[[Position, Array], Position] = lambda x, _: keep_feasible(x),
) -> tuple[Position, Array, Array]:
    """Descend by accelerated proximal steps, dropping the momentum whenever it points uphill."""
    # A good step is about as long as the kinks are wide, and jaxopt's first step has length 1.
    unit = smoothed.width
    solver = _jaxopt().ProximalGradient(
        lambda x: jax.tree.map(lambda part: unit * part, smoothed.value_and_gradient(x)),
        lambda x, _, length: prox(x, unit * length),
        value_and_grad=True,
        maxls=60,
        decrease_factor=0.7,
        implicit_diff=False,
    )

    def step(carry: tuple) -> tuple:
        x, state = carry
        moved, new = solver.update(x, state, None)
        pull = moved - state.velocity
        uphill = pull @ (moved - x) < 0
        # jaxopt stores the next length to try: the last one enlarged, or 1 if that was under 1e-6.
        length = jnp.where(new.stepsize == 1, 1e-6, solver.decrease_factor * new.stepsize)
        return moved, new._replace(
            velocity=jnp.where(uphill, moved, new.velocity),
            t=jnp.where(uphill, 1, new.t),
            error=jnp.linalg.norm(pull) / (unit * length),
        )

    def unfinished(carry: tuple) -> Array:
        return (carry[1].error > target) & (carry[1].iter_num < max_steps)

    state = solver.init_state(x, None)._replace(t=jnp.ones_like(target))
    x, state = lax.while_loop(unfinished, step, (x, state))
    return x, state.error, state.iter_num.astype(jnp.int32)
