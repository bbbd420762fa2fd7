"""A user's function as a pytree that `jit` tells apart by what it computes.

`jit` knows a function by its identity. A new `lambda`, or a new `optax.adam(0.1)`, would then
recompile the whole solver, and an old function whose global data have changed would run on the old
data. So the function is traced afresh on each call, the arrays it closes over become leaves, and
the text of what remains is the key.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


@dataclasses.dataclass(frozen=True)
class _Code:
    key: object
    outputs: Any
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


class Staged(eqx.Module):
    """A function of arrays, callable on arguments like those it was staged with."""

    constants: list[Any]
    code: _Code = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.code.outputs, leaves)


def stage(function: Callable[..., Any], *args: Any, differentiable: bool = False) -> Staged:
    """Trace `function` at `args`. Only a `differentiable` result may be differentiated."""
    # The wrapper is new each time, so JAX has no earlier trace of it to reuse.
    closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)

    def run(constants: list[Any], leaves: list[Any]) -> Any:
        def forward(leaves: list[Any]) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

        if not differentiable:
            return forward(leaves)
        # Two functions may agree in value and differ in a custom derivative.
        values, pullback = jax.vjp(forward, leaves)
        return values, pullback(values)

    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type),
        ([var.aval for var in closed.jaxpr.constvars], list(closed.in_avals)),
    )
    text = jax.jit(run, keep_unused=True).lower(*shapes).as_text()
    # The text does not say which Python function a callback runs.
    key = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    return Staged(list(closed.consts), _Code(key, jax.tree.structure(outputs), closed.jaxpr))
