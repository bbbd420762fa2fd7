"""Whether the logging probabilities fit the actions, and the logs cover the policy."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.estimators import Estimator
from kcmc_jax.analysis.study import Study

# Overlap is poor if the weights π/p leave less than this share of the rows' effective size,
_LEAST_EFFECTIVE_SHARE = 0.05
# or one row has more than this share of them,
_MOST_ON_ONE_ROW = 0.5
# or over this share of the policy goes to actions that had this chance, relative to an even draw.
_MOST_UNSUPPORTED, _NO_CHANCE = 0.01, 0.002
_INFINITE_VARIANCE = 0.5
# In log loss a row. To give 0.5 for a coin of 0.57 costs this much.
_LEAST_MISFIT = 0.01


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def misfit_warnings(study: Study) -> Iterator[str]:
    """True probabilities predict the actions at least as well as the arms' shares do."""
    if study.arms is None or study.logging_prob is None:
        return
    shares = np.bincount(study.action, study.weight) / len(study)
    loss = np.log(shares[study.action]) - np.log(study.logging_prob)
    # The shares are fitted to these very rows, which Akaike's penalty allows for.
    penalty = (len(shares) - 1) / effective_size(np.bincount(study.cluster, study.weight))
    if study.mean(loss) - penalty > max(3 * study.standard_error(loss), _LEAST_MISFIT):
        yield (
            "The given probabilities predict the actions worse than the arms' shares do, so they "
            "are probably the wrong ones. logging_prob is that of the action taken; propensity is "
            f"that of the treated arm, or has one column for each of {study.arms}, in that order."
        )


def overlap_warnings(estimator: Estimator) -> Iterator[str]:
    study, estimand, logging = estimator.study, estimator.estimand, estimator.logging
    ratio, causes, sizes, totals = np.abs(estimand.target) / logging.taken, [], [], []
    for rows, mass in estimand.parts():
        weights = study.weight * ratio * rows
        size, top = effective_size(weights), weights.argmax()
        sizes.append((size, int(rows.sum())))
        dominant = weights[top] > _MOST_ON_ONE_ROW * weights.sum()
        if dominant or size < _LEAST_EFFECTIVE_SHARE * effective_size(study.weight[rows]):
            causes.append(
                f"row {study.table.rows[top]}, with a logging probability of "
                f"{logging.taken[top]:.2g}, has {weights[top] / weights.sum():.0%} of the weight"
            )
        # The weights average to the policy's mass if p is right and covers the policy.
        excess, due = ratio * rows - mass, study.mean(mass)
        if abs(study.mean(excess)) > max(5 * study.standard_error(excess), due / 4):
            totals.append(f"{1 + study.mean(excess) / due:.2f}")
    # A ratio of densities is unbounded, and the rows that would show it are mostly not drawn.
    if study.arms is None and _tail_index(ratio[ratio > 0]) > _INFINITE_VARIANCE:
        causes.append(
            "the weights have so heavy a tail that their variance may be infinite, and then the "
            "intervals are too narrow"
        )
    if totals:
        causes.append(
            f"the weights add up to {' and '.join(totals)} times their due, so either the logging "
            "probabilities are not those of the actions taken or the policy goes where the logs "
            "do not"
        )
    if (share := _unsupported_share(estimator)) > _MOST_UNSUPPORTED:
        causes.append(
            f"{share:.0%} of the policy falls on actions that are all but never logged there"
        )
    if causes:
        size, count = min(sizes)
        user = "the policy" if len(sizes) == 1 else "one side of the contrast"
        remedy = (
            "a subgroup in which every action occurs" if study.arms else "a policy nearer the logs"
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
    study, estimand, chances = estimator.study, estimator.estimand, estimator.logging.propensity
    if not estimand.by_arm.any():
        return 0.0
    unsupported = np.zeros(estimand.by_arm.shape, bool)
    if chances is not None:
        unsupported = chances < _NO_CHANCE / chances.shape[1]
    for part in (estimand.by_arm > 0, estimand.by_arm < 0):
        logged = study.action[part[np.arange(len(study)), study.action]]
        unsupported |= part & (np.bincount(logged, minlength=part.shape[1]) == 0)
    mass = np.abs(estimand.by_arm)
    return study.mean((mass * unsupported).sum(axis=1)) / study.mean(mass.sum(axis=1))
