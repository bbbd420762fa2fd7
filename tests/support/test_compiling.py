"""Compiler options, which XLA drops and renames between releases."""

import jax
import jax.numpy as jnp

from kcmc_jax.support import compiling


def test_an_unknown_option_does_not_take_the_others_with_it(monkeypatch):
    known, passed, jit = {"xla_backend_optimization_level": 2}, [], jax.jit

    def recording(function, **options):
        passed.append(options.get("compiler_options"))
        return jit(function, **options)

    monkeypatch.setattr(compiling, "_QUICK_FLOAT64", {"xla_no_such_option": True} | known)
    monkeypatch.setattr(jax, "jit", recording)
    assert compiling.quick_jit(lambda x: x + 1)(jnp.ones(())) == 2
    assert known in passed
