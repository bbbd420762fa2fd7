"""A smaller form of bench/certificates.py, and proof that its audit can fail."""

import dataclasses

import numpy as np
import pytest

import kcmc_jax as kcmc
from tests.designs import make
from tests.random_problems import audit, solve_and_audit


@pytest.mark.parametrize("kind", ["Tan", "Hellinger", "Tan & KL"])
def test_no_solution_makes_a_false_claim(kind):
    for seed in range(60):
        _, false, description = solve_and_audit(kind, seed, 120, 7)
        assert false == [], (seed, description)


def test_a_direction_that_whitening_drops_is_never_missed_in_silence():
    # A probability near 1e-12 and two nearly equal columns leave a singular value of 2e-13.
    assert solve_and_audit("Box", 1211, 200, 13)[1] == []


def test_the_audit_catches_each_false_claim():
    problem, model = make(), kcmc.Tan(3) & kcmc.KL(0.03)
    good = kcmc.lower_bound(problem, model)
    assert audit(problem, model, good) == []
    forgeries = {
        "limits": {"weights": 1 + 9 * (good.weights - 1)},
        "moments": {"weights": good.weights + 1e-10},
        "budget": {"weights": 1 + 1.000001 * (good.weights - 1)},
        "value": {"value": good.value + 1e-10},
        "gap": {"value": good.value - 1e-8},
        "converged": {"weights": np.ones(120), "gap": 9.0},
    }
    for claim, change in forgeries.items():
        assert claim in audit(problem, model, dataclasses.replace(good, **change))
