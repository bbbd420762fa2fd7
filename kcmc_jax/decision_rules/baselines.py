"""The policy that a learned one must beat."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.decision_rules.learned import acting_policy
from kcmc_jax.decision_rules.storage import check_storable, with_notations
from kcmc_jax.decision_rules.training import Training
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.table import Table

# A baseline matches the logging policy if it predicts the actions within this much log loss. That
# is the loss from an error of 0.1 in a chance of a half, as two models of one propensity may have.
_MATCHING_LOSS = 0.02


def read_baseline(baseline: Policy | None, continuous: bool, table: Table) -> Policy | None:
    """Refuse, before any work, a baseline that could not be returned and saved."""
    if baseline is None:
        return None
    baseline = acting_policy(baseline)
    check_storable(baseline)
    if baseline._continuous and not continuous:
        raise ValueError(
            f"baseline {baseline!r} has a continuous action. Pass std=, the standard deviation of "
            "the policy to be learned."
        )
    if continuous and baseline._continuous is False:
        raise ValueError(f"std is for a continuous action, but baseline {baseline!r} chooses arms.")
    return with_notations(baseline, table)


def coin_doubts(training: Training) -> Iterator[Doubt]:
    """Whether the baseline draws its actions as often as the logs did, and so passes for them."""
    sample = training.sample
    rows = sample.population.members & sample.usable
    if training.in_use is None or not (chances := training.in_use.target[rows]).all():
        return
    loss = np.log(training.propensity_taken[rows] / chances)
    if np.average(loss, weights=sample.design.weight[rows]) < _MATCHING_LOSS:
        yield Doubt(
            "coin_baseline",
            f"The baseline, {training.goal.baseline!r}, is a coin with about the logging policy's "
            "probabilities. That is not what was done: those who decided may have seen more than "
            "the covariates, so a policy can beat the coin and be worse than practice. To beat "
            "current practice, pass baseline=Logged().",
        )
