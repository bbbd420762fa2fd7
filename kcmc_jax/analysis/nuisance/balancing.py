"""Covariate balancing: tilt the fitted odds until each arm's weighted rows resemble the rest.

The bias of a doubly robust estimate is the imbalance that the weights leave in the outcome model's
error. Shrinkage leaves both in the directions that the two fits found, so those are balanced. With
odds o = 1/p − 1 on an arm's rows, β solves Σ_{T = t} o·exp(p·βᵀz)·z + β = Σ_{T ≠ t} z, and the
row's weight becomes 1 + o·exp(p·βᵀz). The factor p spreads the change evenly over the rows, where
entropy balancing would put most of it on the largest weights. The scale of z is the error that the
outcome model may have along it, in units of the noise, which trades bias against variance.
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kcmc_jax.analysis.nuisance.treatment import TreatmentFit
from kcmc_jax.analysis.outcomes import OutcomeFit
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.learners import DefaultLearner
from kcmc_jax.support.least_squares import weighted_gram
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, MOST_SHARED_ROWS, chunks, parallel_map

BALANCING_WORK = 0.3  # its time, as a share of that of one fit

# Balancing may raise the sum of squared weights this many times; beyond that it is relaxed.
_MOST_INFLATION = 2.0
_RELAXATIONS = (1.0, 10.0, 100.0, 1e3, 1e4)
# The noise counts as at least this many standard deviations of the outcome.
_LEAST_NOISE = 0.1
_MOST_STEPS = 50
_CHUNK_ROWS = 8_192
# The Hessian only sets the direction of a step, so it is taken from this many rows.
_HESSIAN_ROWS = 30_000


def balance(
    sample: Sample,
    learner: DefaultLearner,
    treatment: TreatmentFit,
    outcome: OutcomeFit,
    chances: list[np.ndarray],
    arms: np.ndarray,
) -> list[np.ndarray]:
    """Each repeat's `chances` of the actions taken, balanced on the rows of the marked `arms`."""
    balanced = [each.copy() for each in chances]
    y = sample.outcome.standard
    outcome_terms = next(iter(outcome.regression.terms), None)

    def balance_in_place(columns: np.ndarray, arm: int) -> None:
        inside = sample.seen_in(arm)
        for taken, predictions in zip(balanced, outcome.predictions, strict=True):
            # The prediction itself holds what only trees or a user's model found.
            mean = predictions.mean[:, [arm]]
            noise = max(np.std((y - mean[:, 0])[inside]), _LEAST_NOISE)
            taken[inside] = balance_arm(sample, arm, taken[inside], [columns, mean / noise])

    share = FEWEST_SHARED_ROWS <= len(sample) <= MOST_SHARED_ROWS
    # With two arms there is one propensity model, so the balancing columns are computed once.
    for terms, sharing in groupby(np.flatnonzero(arms).tolist(), treatment.terms.__getitem__):
        columns = learner.error_directions(outcome_terms, terms)
        parallel_map(partial(balance_in_place, columns), sharing, share)
    learner.tick(BALANCING_WORK)
    return balanced


def balance_arm(
    sample: Sample, arm: int, chance: np.ndarray, columns: Sequence[np.ndarray]
) -> np.ndarray:
    """The balanced probabilities of one arm's own rows, from their fitted `chance`."""
    inside = sample.seen_in(arm)
    weight = sample.design.weight[inside]
    z = np.empty((len(chance), sum(block.shape[1] for block in columns)))
    start = 0
    for rows in chunks(np.flatnonzero(inside), _CHUNK_ROWS):
        z[start : start + len(rows)] = np.hstack([block[rows] for block in columns])
        start += len(rows)
    rest = np.concatenate([(sample.design.weight * ~inside) @ block for block in columns])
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

    beta = np.zeros(z.shape[1])
    tilt = np.zeros(len(z))
    every = -(-len(z) // _HESSIAN_ROWS)
    for _ in range(_MOST_STEPS):
        tilted = mass * np.exp(speed * tilt)
        gradient = rest - tilted @ z - penalty * beta
        hessian = every * weighted_gram(z[::every], (tilted * speed)[::every])
        hessian[np.diag_indices_from(hessian)] += penalty + 1e-13 * np.trace(hessian)
        step = cho_solve(cho_factor(hessian), gradient)
        before = objective(beta, tilt)
        if step @ gradient < 1e-4:
            return beta + step
        change = z @ step
        if objective(beta + step, tilt + change) > before and every > 1:
            every = 1  # the subsample has missed some direction, such as a rare category
            continue
        while objective(beta + step, tilt + change) > before:
            step = step / 2
            change = change / 2
        beta = beta + step
        tilt = tilt + change
    return beta
