"""Two nearly equal columns, against HiGHS on columns of the same span that are far apart."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import kcmc_jax as kcmc
from tests.designs import arrays
from tests.oracle import limits
from tests.random_problems import audit


def nearly_dependent(seed, distance):
    data = arrays(seed=seed)
    data["basis"][:, 3] = data["basis"][:, 2] + distance * data["basis"][:, 3]
    return kcmc.Problem(**data)


def exact_gain(problem, model, unit):
    """Return the gain. The unknowns are the rise and the fall of each weight, in `unit`s."""
    r, psi = np.asarray(problem.reward), np.array(problem.basis)
    # The difference of two floats this near is exact, so the span is the same.
    psi[:, 3] -= psi[:, 2]
    psi /= np.linalg.norm(psi, axis=0)
    a, b = limits(model.box, np.asarray(problem.logging_prob))
    budget = {}
    if model.divergence is not None:
        budget = {"A_ub": np.ones((1, 2 * len(r))), "b_ub": 2 * len(r) * model.level / unit}
    result = linprog(
        np.append(r, -r),
        A_eq=np.vstack([psi, -psi]).T,
        b_eq=np.zeros(psi.shape[1]),
        bounds=[(0, most / unit) for most in np.append(b - 1, 1 - a)],
        **budget,
    )
    return -unit * result.fun / len(r)


@pytest.mark.parametrize(
    ("model", "unit", "distance"),
    [
        pytest.param(kcmc.Tan(1 + 1e-6), 1e-6, 1e-8, id="weights that barely move"),
        pytest.param(kcmc.Tan(1e4), 1, 1e-7, id="a steep kink"),
        pytest.param(kcmc.TotalVariation(1e-7), 1e-7, 1e-8, id="a small budget"),
    ],
)
def test_the_solve_converges_and_its_gap_holds_the_optimum(model, unit, distance):
    for seed in range(10):
        problem = nearly_dependent(seed, distance)
        solution = kcmc.lower_bound(problem, model)
        exact = np.mean(problem.reward) - exact_gain(problem, model, unit)
        assert solution.converged, seed
        assert abs(solution.value - exact) <= solution.gap, seed
        assert audit(problem, model, solution) == [], seed


@pytest.mark.slow
def test_the_second_attempt_is_also_made_under_jit():
    solve = jax.jit(lambda problem: kcmc.lower_bound(problem, kcmc.Tan(1e4)))
    assert all(solve(nearly_dependent(seed, 1e-7)).converged for seed in range(10))
