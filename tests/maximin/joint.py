"""The best mixture by HiGHS and Clarabel. It shares no code with the product."""

import warnings

import cvxpy as cp
import numpy as np

from tests.oracle import COSTS, limits


def joint_optimum(problem, model, candidates):
    """Return the value and the weights: minimise the best candidate's value over the model's w."""
    y, p, psi = (
        np.asarray(x, float) for x in (problem.outcome, problem.logging_prob, problem.basis)
    )
    m = np.ones(len(y)) if problem.sample_weight is None else np.asarray(problem.sample_weight)
    a, b = limits(model.box, p)
    rewards, psi, m, a, b = (x[m > 0] for x in (candidates * (y / p)[:, None], psi, m, a, b))
    w, t = cp.Variable(len(m)), cp.Variable()
    constraints = [(m * rewards.T) @ w <= t, (m * psi.T) @ (w - 1) == 0, w >= a]
    if model.box is not None:
        constraints.append(w <= b)
    options = {"solver": cp.SCIPY, "scipy_options": {"method": "highs"}}
    if (divergence := model.divergence) is not None:
        constraints.append(m @ COSTS[type(divergence).__name__](w) <= m.sum() * divergence.budget)
        options = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        cp.Problem(cp.Minimize(t), constraints).solve(**options)
    return t.value / m.sum(), constraints[0].dual_value


def candidates_for(problem, kind, seed, count=4):
    """Policies of which one is clearly best ("vertex"), or which tie without confounding."""
    rng = np.random.default_rng(seed)
    columns = rng.random((len(problem.outcome), count))
    y = np.asarray(problem.outcome)
    if kind == "vertex":
        columns[:, 1] = y > 0
        return columns * [0.2, 1, *[0.2] * (count - 2)]
    values = np.asarray(problem.mass) @ (columns * (y / np.asarray(problem.logging_prob))[:, None])
    return columns * np.abs(values).min() / values
