"""Other programs that compute the same lower bound. Each returns its value and its seconds."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import kcmc_jax as kcmc

QUANTREG = """
given <- commandArgs(TRUE)
n <- as.integer(given[2]); columns <- as.integer(given[3]); tau <- as.numeric(given[4])
rows <- matrix(readBin(given[1], "double", n * (columns + 1)), n, byrow = TRUE)
x <- rows[, -1]; y <- rows[, 1]; seconds <- c()
suppressMessages(library(quantreg))
while (length(seconds) < 15 && sum(seconds) < 5) {
  start <- Sys.time(); fit <- rq.fit.fnb(x, y, tau)
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.17g", c(median(seconds), fit$coefficients)))
"""


def installed(peer):
    if peer is quantreg:
        probe = ["Rscript", "-e", "library(quantreg)"]
        return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode
    return peer is highs or all(map(importlib.util.find_spec, ("cvxpy", "clarabel")))


def blas_of_r():
    code = 'cat(basename(dirname(extSoftVersion()["BLAS"])))'
    return subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout


def tan_limits(p, gamma):
    return p + (1 - p) / gamma, p + (1 - p) * gamma


def quantreg(r, psi, p, model):
    """R's Fortran interior-point solver. Only the call of `rq.fit.fnb` is timed, inside R."""
    a, b = tan_limits(p, model.gamma)
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "rows"), Path(folder, "fit.R")
        (np.column_stack([r, psi]) * (b - a)[:, None]).tofile(data)
        script.write_text(QUANTREG)
        command = ["Rscript", script, data, *map(str, (*psi.shape, 1 / (1 + model.gamma)))]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *eta = map(float, output.split())
    h = psi @ eta
    return np.mean(h - np.maximum(a * (h - r), b * (h - r))), seconds


def highs(r, psi, p, model):
    """HiGHS through SciPy, by its interior-point method, which is its faster one here."""
    limits = np.column_stack(tan_limits(p, model.gamma))
    start = time.perf_counter()
    result = linprog(r, A_eq=psi.T, b_eq=psi.sum(0), bounds=limits, method="highs-ipm")
    return result.fun / len(r), time.perf_counter() - start


def clarabel(r, psi, p, model):
    """Clarabel through CVXPY. Only Clarabel's own time counts, not that of CVXPY's rewriting."""
    import cvxpy as cp

    w = cp.Variable(len(r))
    constraints = [psi.T @ (w - 1) == 0]
    if isinstance(model, kcmc.KL):
        constraints.append(cp.sum(-cp.entr(w) - w + 1) <= len(r) * model.budget)
    else:
        a, b = tan_limits(p, model.gamma)
        constraints += [w >= a, w <= b]
    program = cp.Problem(cp.Minimize(r @ w), constraints)
    try:
        program.solve(cp.CLARABEL)
    except cp.SolverError:
        # Under KL with 100,000 rows it gives up. With these settings it stops near the optimum, and
        # further steps gain next to nothing.
        print("  Clarabel fails at its defaults, and is timed to a relative gap of 1e-6 instead.")
        cautious = {"max_step_fraction": 0.95, "min_switch_step_length": 1e-4}
        program = cp.Problem(program.objective, constraints)
        program.solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_feas=1e-4, **cautious)
    return program.value / len(r), program.solver_stats.solve_time
