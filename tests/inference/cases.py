"""Two shapes that all tests share, because each new one costs a compilation."""

import jax
import numpy as np
import pytest

import kcmc_jax as kcmc
from tests.inference.simulations import DESIGN, problem_of

SMALL = 300


def paper_problem():
    return problem_of(DESIGN.sample(2000))


def small_problem(**changes):
    """A weighted problem whose last two basis columns are zero, for tests to fill."""
    rng = np.random.default_rng(0)
    x, p = rng.normal(size=SMALL), rng.uniform(0.3, 0.9, SMALL)
    target = rng.uniform(0.2, 1, SMALL)
    fields = {
        "outcome": x + rng.normal(size=SMALL),
        "logging_prob": p,
        "target_prob": target,
        "basis": np.column_stack([target / p, target / p * x, np.zeros((SMALL, 2))]),
        "sample_weight": np.ones(SMALL),
    }
    return kcmc.Problem(**fields | changes)


def rows_of(problem, index):
    return jax.tree.map(lambda x: x[index], problem)


def solve_and_infer(problem, model, bound=kcmc.lower_bound, **options):
    return kcmc.infer(problem, model, bound(problem, model), **options)


def approx(expected, **tolerances):
    """`pytest.approx` for a JAX scalar."""
    return pytest.approx(float(expected), **tolerances)
