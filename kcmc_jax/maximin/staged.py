"""A user's function as a pytree that `jit` tells apart by what it computes.

`jit` knows a function by its identity. A new `lambda`, or a new `optax.adam(0.1)`, would then
recompile the whole solver, and an old function whose global data have changed would run on the old
data. So the function is traced afresh on each call, the arrays it closes over become leaves, and
the exported program that remains is the key.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

# Where in the source each operation was written. One that this misses only costs a compilation.
_LOCATIONS = re.compile(r"^#loc.*\n| loc\((?:[^()\n]|\([^()\n]*\))*\)", re.MULTILINE)


@dataclasses.dataclass(frozen=True)
class _Code:
    key: object
    run: Callable[..., Any] = dataclasses.field(compare=False, repr=False)


class Staged(eqx.Module):
    """A function of arrays, callable on arguments like those it was staged with."""

    constants: list[Any]
    code: _Code = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.code.run(self.constants, args)


def stage(function: Callable[..., Any], *args: Any, differentiable: bool = False) -> Staged:
    """Trace `function` at `args`. Only a `differentiable` result may be differentiated."""
    # The wrapper is new each time, so JAX has no earlier trace of it to reuse.
    converted = eqx.filter_closure_convert(lambda *args: function(*args), *args)
    arrays, rest = eqx.partition(converted, eqx.is_array)
    constants, structure = jax.tree.flatten(arrays)

    def run(constants: list[Any], args: tuple) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, constants), rest)(*args)

    def run_with_derivative(constants: list[Any], args: tuple) -> Any:
        # Two functions may agree in value and differ in a custom derivative.
        values, pullback = jax.vjp(lambda args: run(constants, args), args)
        return values, pullback(values)

    key = _fingerprint(run_with_derivative if differentiable else run, constants, args)
    return Staged(constants, _Code(key, run))


def _fingerprint(function: Callable[..., Any], *args: Any) -> object:
    """Return a value that is equal only for functions that compute the same on such arguments.

    An export holds all that a function computes. The text of `lower` need not: JAX is free to
    pass it closed-over data as hidden arguments.
    """
    shapes = jax.eval_shape(lambda: args)
    try:
        exported = jax.export.export(jax.jit(function, keep_unused=True))(*shapes)
    except (NotImplementedError, ValueError):  # It calls back into Python, or into foreign code.
        return object()
    program = _LOCATIONS.sub("", exported.mlir_module())
    return hashlib.sha256(program.encode()).digest(), exported.in_tree, exported.out_tree
