"""The primal program, written afresh for HiGHS and Clarabel. It shares no code with the product."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

COSTS = {
    "KL": lambda w: -cp.entr(w) - w + 1,
    "ReverseKL": lambda w: -cp.log(w) + w - 1,
    "Hellinger": lambda w: w - 2 * cp.sqrt(w) + 1,
    "Pearson": lambda w: cp.square(w - 1),
    "Neyman": lambda w: cp.inv_pos(w) + w - 2,
    "TotalVariation": lambda w: cp.abs(w - 1) / 2,
}


def limits(box, p):
    match type(box).__name__:
        case "Tan":
            a, b = p + (1 - p) / box.gamma, p + (1 - p) * box.gamma
        case "LikelihoodRatio":
            a, b = 1 / box.gamma, box.gamma
        case "Box":
            a, b = box.lower, box.upper
        case _:
            a, b = 0.0, np.inf
    return np.broadcast_to(a, p.shape), np.broadcast_to(b, p.shape)


def primal(problem, model, side="lower", cost=None, radius=None):
    """Return the exact bound. `cost` is the CVXPY form of a user's own f.

    With a `radius`, the moments need only lie that near to 0.
    """
    y, p, pi, psi = (
        np.asarray(x, float)
        for x in (problem.outcome, problem.logging_prob, problem.target_prob, problem.basis)
    )
    m = np.ones(len(y)) if problem.sample_weight is None else np.asarray(problem.sample_weight)
    a, b = limits(model.box, p)
    sign = 1 if side == "lower" else -1
    r, psi, m, a, b = (x[m > 0] for x in (sign * pi / p * y, psi, m, a, b))
    moments = (psi * m[:, None]).T
    if model.divergence is None and radius is None:
        result = linprog(m * r, A_eq=moments, b_eq=moments.sum(1), bounds=np.column_stack([a, b]))
        assert result.success, result.message
        return sign * result.fun / m.sum()
    w = cp.Variable(len(r))
    missed = moments @ (w - 1)
    constraints = [missed == 0 if radius is None else cp.norm(missed) <= m.sum() * radius, w >= a]
    if model.divergence is not None:
        cost = cost or COSTS[type(model.divergence).__name__]
        constraints.append(m @ cost(w) <= m.sum() * model.divergence.budget)
    if model.box is not None:
        constraints.append(w <= b)
    program = cp.Problem(cp.Minimize(m * r @ w), constraints)
    with warnings.catch_warnings():
        # Asked for more digits than it can certify, Clarabel warns, and gives its best.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return sign * program.value / m.sum()


def logit(x, t):
    """Return the log odds that an unpenalised logistic regression fits, by Newton's method."""
    x = np.column_stack([np.ones(len(x)), x])
    slopes = np.zeros(x.shape[1])
    for _ in range(25):
        p = 1 / (1 + np.exp(-x @ slopes))
        slopes += np.linalg.solve(x.T * (p * (1 - p)) @ x, x.T @ (t - p))
    return x @ slopes
