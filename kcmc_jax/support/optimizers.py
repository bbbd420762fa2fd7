"""Optax's optimisers behind one calling convention, including those that depart from it."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree


def check_optimizer(optimizer: object) -> None:
    """Refuse what is neither None nor an optax optimiser."""
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps | None):
        raise TypeError(
            "`optimizer` must be an optax optimiser such as optax.adam(0.1). "
            f"Got {optimizer!r:.60}."
        )


def adapt(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """Return the optimiser in a form that takes plain parameters and any extra arguments."""
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    # Optax gives `lookahead` no type of its own.
    if getattr(optimizer.init, "__qualname__", "").startswith("lookahead."):
        optimizer = _with_slow_parameters(optimizer)
    else:
        optimizer = _without_lookahead(optimizer)
    return optax.with_extra_args_support(optimizer)


def needs_higher_loss(optimizer: Any, params: PyTree, loss: float) -> bool:
    """Tell whether the optimiser takes `loss` to lie below the least possible, and stops or climbs.

    Polyak's step and MoMo's are in proportion to the loss's height above a floor. They have no
    mark to know them by, so this tries a few steps at `loss` and at a far higher one.
    """

    def descent(**extra: Any) -> Any:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), params)
        gradient, state = jax.tree.map(jnp.ones_like, zeros), optimizer.init(zeros)
        extra = jax.tree.map(jnp.asarray, extra)
        # A schedule may start at 0.
        for _ in range(3):
            move, state = optimizer.update(gradient, state, zeros, **extra)
        return -optax.tree.sum(move)

    def runs(**extra: Any) -> bool:
        try:
            jax.eval_shape(lambda: descent(**extra))
        except (TypeError, ValueError):
            return False
        return True

    if runs() or not runs(value=loss):
        return False
    try:
        with jax.ensure_compile_time_eval():
            return bool(descent(value=loss) <= 0 < descent(value=1e6 * (1 + abs(loss))))
    except jax.errors.TracerBoolConversionError:  # Its settings are traced.
        return False


def _with_slow_parameters(lookahead: Any) -> optax.GradientTransformation:
    """Keep lookahead's slow parameters in its state, so that the caller holds the fast ones."""

    def init(params: PyTree) -> PyTree:
        return lookahead.init(optax.LookaheadParams.init_synced(params)), params

    def update(gradient: PyTree, state: PyTree, params: PyTree) -> tuple[PyTree, PyTree]:
        inner, slow = state
        moves, inner = lookahead.update(gradient, inner, optax.LookaheadParams(params, slow))
        return moves.fast, (inner, optax.apply_updates(slow, moves.slow))

    return optax.GradientTransformation(init, update)


def _without_lookahead(optimizer: Any) -> Any:
    """Return the optimiser, made to refuse a `lookahead` inside it."""

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    def init(params: PyTree) -> PyTree:
        state = optimizer.init(params)
        if any(map(is_lookahead, jax.tree.leaves(state, is_lookahead))):
            raise ValueError(
                "`optax.lookahead` must be the outermost part of `optimizer`. "
                "Write optax.lookahead(optax.chain(...), ...)."
            )
        return state

    return optimizer._replace(init=init)
