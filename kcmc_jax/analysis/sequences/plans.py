"""The argument `policy` of a sequence: one policy for each period, or two such plans."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kcmc_jax.analysis.estimands import ATE, ATO, Always, Estimand, Logged, Policy, check_estimand
from kcmc_jax.analysis.estimands.effects import Effect
from kcmc_jax.analysis.estimands.policies import Contrast, PolicyPair, PolicyRatio
from kcmc_jax.analysis.estimands.within_arm import EffectWithinArm
from kcmc_jax.intake import Data

NO_DOSES = (
    "analyze_sequence is for discrete actions, and does not take doses. Cut the dose into a few "
    "arms, and use Always(arm) or Discrete(...)."
)
_MOST_SHOWN = 6


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Policy):
    """One policy for each period."""

    policies: tuple[Policy, ...]

    @property
    def _continuous(self) -> bool:
        return any(policy._continuous for policy in self.policies)

    def __repr__(self) -> str:
        shown = [repr(policy) for policy in self.policies[:_MOST_SHOWN]]
        return f"[{', '.join(shown)}{', ...' if len(self.policies) > _MOST_SHOWN else ''}]"


def sequence_estimand(policy: Any, periods: int) -> Estimand:
    """The argument `policy`, checked, with a list as a `Plan` or as a pair of them."""
    if policy is None:
        return ATE()
    if isinstance(policy, list | tuple):
        policy = _of_list(policy, periods)
    check_estimand("policy", policy)
    if isinstance(policy, EffectWithinArm):
        raise ValueError(
            f"analyze_sequence has no {type(policy).__name__}, since a unit may be treated in some "
            "periods and not in others. Use ATE(), or Logged() - Always(arm) for what the actual "
            "treatment gained."
        )
    if isinstance(policy, ATO):
        raise ValueError(
            "analyze_sequence has no ATO, since the propensity changes from period to period. Use "
            "ATE(), or a policy nearer the logs."
        )
    if policy._continuous:
        raise ValueError(f"The policy {policy!r} sets a dose. {NO_DOSES}")
    for part in _parts(policy):
        if part._can_defer and not isinstance(part, Logged):
            raise ValueError(
                f"{part!r} leaves rows to current practice, which analyze_sequence can do only for "
                "whole periods, as in [Always(1), Logged()]. Learn it with another baseline."
            )
    return policy


def compared_policies(estimand: Estimand, data: Data) -> tuple[Policy, ...]:
    """The one policy whose value the estimand is, or the two that it compares."""
    if isinstance(estimand, Effect):
        if data.arm_count > 2 and None in (estimand.treated, estimand.control):
            raise ValueError(
                f"The treatment has {data.arm_count:,} arms, such as {data.describe_arm(0)}. Name "
                f"two with policy={type(estimand).__name__}(treated=..., control=...), or pass "
                "another policy, such as Always(arm)."
            )
        return tuple(map(Always, estimand._compared(data)))
    if isinstance(estimand, PolicyPair):
        return estimand.first, estimand.second
    if isinstance(estimand, Policy):
        return (estimand,)
    raise TypeError(f"analyze_sequence cannot bound {estimand!r}.")


def in_period(policy: Policy, period: int) -> Policy:
    return policy.policies[period] if isinstance(policy, Plan) else policy


def is_all_logged(policy: Policy) -> bool:
    policies = policy.policies if isinstance(policy, Plan) else (policy,)
    return all(isinstance(each, Logged) for each in policies)


def _parts(estimand: Estimand) -> list[Policy]:
    """The policies for one period that an estimand is made of."""
    if isinstance(estimand, PolicyPair):
        return _parts(estimand.first) + _parts(estimand.second)
    if isinstance(estimand, Plan):
        return list(estimand.policies)
    return [estimand] if isinstance(estimand, Policy) else []


def _of_list(entries: Sequence[Any], periods: int) -> Estimand:
    if len(entries) != periods:
        raise ValueError(
            f"policy lists {len(entries)} policies, but the table has {periods} periods. A plan "
            "needs one for each period."
        )
    if all(isinstance(entry, Policy) for entry in entries):
        return Plan(tuple(entries))
    for kind in Contrast, PolicyRatio:
        if all(isinstance(entry, kind) for entry in entries):
            return kind(
                Plan(tuple(x.first for x in entries)), Plan(tuple(x.second for x in entries))
            )
    raise TypeError(
        "A plan must list policies, as in [Always(1), Always(0)]. To compare two plans, list a "
        f"difference a - b for every period, or a ratio for every period. It is {entries!r:.200}."
    )
