"""Whether the logging probabilities fit the actions, and the logs cover the policy."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.data import ContinuousData, Data, DiscreteData
from kcmc_jax.analysis.estimation.scores import Estimator

# Overlap is poor if the weights π/p leave less than this share of the rows' effective size,
_LEAST_EFFECTIVE_SHARE = 0.05
# or one row has more than this share of them,
_MOST_ON_ONE_ROW = 0.5
# or over this share of the policy goes to actions that had this chance, relative to an even draw.
_MOST_UNSUPPORTED, _NO_CHANCE = 0.01, 0.002
_INFINITE_VARIANCE = 0.5
# The least excess log loss a row that counts as a misfit: that of giving 0.5 for a true 0.57.
_LEAST_MISFIT = 0.01


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def misfit_warnings(data: Data) -> Iterator[str]:
    """True probabilities predict the actions at least as well as the arms' shares do."""
    if not isinstance(data, DiscreteData) or data.logging_prob is None:
        return
    shares = np.bincount(data.action, data.weight) / len(data)
    loss = np.log(shares[data.action]) - np.log(data.logging_prob)
    # The shares are fitted to these very rows, which Akaike's penalty allows for.
    penalty = (len(shares) - 1) / effective_size(np.bincount(data.cluster, data.weight))
    if data.mean(loss) - penalty > max(3 * data.standard_error(loss), _LEAST_MISFIT):
        yield (
            "The given probabilities predict the actions worse than the arms' shares do, so they "
            "are probably the wrong ones. logging_prob is that of the action taken; propensity is "
            f"that of the treated arm, or has one column for each of {data.arms}, in that order."
        )


def overlap_warnings(estimator: Estimator) -> Iterator[str]:
    data, functional, taken = estimator.data, estimator.functional, estimator.logging_prob
    continuous = isinstance(data, ContinuousData)
    ratio, causes, sizes, totals = np.abs(functional.target) / taken, [], [], []
    for rows, mass in functional.parts():
        weights = data.weight * ratio * rows
        size, top = effective_size(weights), weights.argmax()
        sizes.append((size, int(rows.sum())))
        dominant = weights[top] > _MOST_ON_ONE_ROW * weights.sum()
        if dominant or size < _LEAST_EFFECTIVE_SHARE * effective_size(data.weight[rows]):
            causes.append(
                f"row {data.table.rows[top]}, with a logging probability of "
                f"{taken[top]:.2g}, has {weights[top] / weights.sum():.0%} of the weight"
            )
        # The weights average to the policy's mass if p is right and covers the policy.
        excess, expected = ratio * rows - mass, data.mean(mass)
        if abs(data.mean(excess)) > max(5 * data.standard_error(excess), expected / 4):
            totals.append(f"{1 + data.mean(excess) / expected:.2f}")
    # A ratio of densities is unbounded, and the rows that would show it are mostly not drawn.
    if continuous and _tail_index(ratio[ratio > 0]) > _INFINITE_VARIANCE:
        causes.append(
            "the weights have so heavy a tail that their variance may be infinite, and then the "
            "intervals are too narrow"
        )
    if totals:
        causes.append(
            f"the mean importance weight is {' and '.join(totals)}, and should be 1, so either the "
            "logging probabilities are not those of the actions taken or the policy goes where the "
            "logs do not"
        )
    if (share := _unsupported_share(estimator)) > _MOST_UNSUPPORTED:
        causes.append(
            f"{share:.0%} of the policy falls on actions that are all but never logged there"
        )
    if causes:
        size, count = min(sizes)
        user = "the policy" if len(sizes) == 1 else "one side of the contrast"
        remedy = (
            "a policy nearer the logs" if continuous else "a subgroup in which every action occurs"
        )
        yield (
            f"Poor overlap: {'; '.join(causes)}. The effective sample size is {size:,.1f} of "
            f"the {count:,} rows that {user} uses. Consider {remedy}, or clip=."
        )


def _tail_index(weights: np.ndarray) -> float:
    """Hill's estimate of k in P(weight > x) ∝ x^(−1/k), from the largest weights."""
    top = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    logs = np.log(np.sort(weights)[-top - 1 :])
    return float(np.mean(logs[1:] - logs[0])) if top else 0.0


def _unsupported_share(estimator: Estimator) -> float:
    data, functional = estimator.data, estimator.functional
    chances = estimator.nuisances.propensities.by_arm
    if not functional.by_arm.any():
        return 0.0
    unsupported = np.zeros(functional.by_arm.shape, bool)
    if chances is not None:
        unsupported = chances < _NO_CHANCE / chances.shape[1]
    for part in (functional.by_arm > 0, functional.by_arm < 0):
        logged = data.action[part[np.arange(len(data)), data.action]]
        unsupported |= part & (np.bincount(logged, minlength=part.shape[1]) == 0)
    mass = np.abs(functional.by_arm)
    return data.mean((mass * unsupported).sum(axis=1)) / data.mean(mass.sum(axis=1))
