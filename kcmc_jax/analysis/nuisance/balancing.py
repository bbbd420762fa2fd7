"""Covariate balancing: tilt the fitted odds until each arm's weighted rows resemble the rest.

The bias of a doubly robust estimate is the imbalance that the weights leave in the outcome model's
error. Shrinkage leaves both in the directions that the two fits found, so those are balanced. With
odds o = 1/p − 1 on an arm's rows, β solves Σ_{T = t} o·exp(p·βᵀz)·z + β = Σ_{T ≠ t} z, and the
row's weight becomes 1 + o·exp(p·βᵀz). The factor p spreads the change evenly over the rows, where
entropy balancing would put most of it on the largest weights. The scale of z is the error that the
outcome model may have along it, in units of the noise, which trades bias against variance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.learner.ridge import Ridge, gram
from kcmc_jax.analysis.nuisance.learner.selection import linear_terms
from kcmc_jax.analysis.nuisance.learner.terms import Term
from kcmc_jax.analysis.nuisance.regressions import Regressions
from kcmc_jax.support.threads import chunks, parallel_map

# The least variance allowed for the outcome model's error in a term, and the most.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.3, 30.0
# Balancing may raise the sum of squared weights this many times; beyond that it is relaxed.
_MOST_INFLATION = 2.0
_RELAXATIONS = (1.0, 10.0, 100.0, 1e3, 1e4)
_MOST_CELLS = 100_000_000
_MOST_STEPS, _CHUNK_ROWS = 50, 8_192
# The Hessian only sets the direction of a step, so it is taken from this many rows.
_HESSIAN_ROWS = 30_000
# A term keeps its values on the rows that set its centre and scale, so those are few.
_SCALING_ROWS = 200_000


def balancing_columns(
    regressions: Regressions, outcome: Ridge | None, propensity: Ridge
) -> np.ndarray:
    """The covariates and the terms of both fits, each at the scale of its possible error."""
    values = regressions.values
    sample = values[:: -(-len(values) // _SCALING_ROWS)]
    always = [Term.intercept(len(sample)), *linear_terms(sample, regressions.inputs)]
    terms = {term.key: term for term in (*always, *propensity.terms)}
    variances = dict.fromkeys(terms, _LEAST_VARIANCE)
    if outcome is not None:
        for term, variance in zip(
            outcome.terms, outcome.variances / outcome.dispersion, strict=True
        ):
            terms[term.key] = term
            variances[term.key] = max(variances.get(term.key, _LEAST_VARIANCE), variance)
    variances[always[0].key] = _MOST_VARIANCE
    fitting = np.cumsum([term.width for term in terms.values()]) * len(values) <= _MOST_CELLS
    kept = [(key, term) for (key, term), fits in zip(terms.items(), fitting, strict=True) if fits]
    columns = np.empty((len(values), sum(term.width for _, term in kept)))

    def fill(rows: np.ndarray) -> None:
        part = values[rows]
        blocks = [np.sqrt(min(variances[key], _MOST_VARIANCE)) * term(part) for key, term in kept]
        columns[rows[0] : rows[-1] + 1] = np.hstack(blocks)

    parallel_map(fill, chunks(np.arange(len(values)), _CHUNK_ROWS))
    return columns


def balance_arm(
    data: Data, arm: int, chance: np.ndarray, columns: Sequence[np.ndarray]
) -> np.ndarray:
    """The balanced probabilities of one arm's own rows, from their fitted `chance`."""
    inside = data.seen_in(arm)
    weight, z = data.weight[inside], np.empty((len(chance), sum(x.shape[1] for x in columns)))
    start = 0
    for rows in chunks(np.flatnonzero(inside), _CHUNK_ROWS):
        z[start : (start := start + len(rows))] = np.hstack([block[rows] for block in columns])
    rest = np.concatenate([(data.weight * ~inside) @ block for block in columns])
    odds = 1 / chance - 1
    for penalty in _RELAXATIONS:
        beta = _solve(z, chance, weight * odds, rest, penalty)
        inverse = 1 + odds * np.exp(chance * (z @ beta))
        if weight**2 @ inverse**2 <= _MOST_INFLATION * (weight**2 @ chance**-2):
            return 1 / inverse
    return chance


def _solve(
    z: np.ndarray, speed: np.ndarray, mass: np.ndarray, rest: np.ndarray, penalty: float
) -> np.ndarray:
    """Solve Σ mass·exp(speed·βᵀz)·z + penalty·β = rest, by Newton's method."""

    def objective(beta: np.ndarray, tilt: np.ndarray) -> float:
        growth = np.expm1(np.minimum(speed * tilt, 300)) / speed
        return mass @ growth - beta @ rest + penalty * beta @ beta / 2

    beta, tilt, every = np.zeros(z.shape[1]), np.zeros(len(z)), -(-len(z) // _HESSIAN_ROWS)
    for _ in range(_MOST_STEPS):
        tilted = mass * np.exp(speed * tilt)
        gradient = rest - tilted @ z - penalty * beta
        hessian = every * gram(z[::every], (tilted * speed)[::every])
        hessian[np.diag_indices_from(hessian)] += penalty + 1e-13 * np.trace(hessian)
        step, before = cho_solve(cho_factor(hessian), gradient), objective(beta, tilt)
        if step @ gradient < 1e-4:
            return beta + step
        change = z @ step
        if objective(beta + step, tilt + change) > before and every > 1:
            every = 1  # the subsample has missed some direction, such as a rare category
            continue
        while objective(beta + step, tilt + change) > before:
            step, change = step / 2, change / 2
        beta, tilt = beta + step, tilt + change
    return beta
