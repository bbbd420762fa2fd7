"""Policies whose worst case is best: by ascent, as a mixture, or as a safe improvement."""

from kcmc_jax.policy_optimization.ascent import learn_policy
from kcmc_jax.policy_optimization.mixture import learn_mixture
from kcmc_jax.policy_optimization.policies import GaussianPolicy, LogisticPolicy, SoftmaxPolicy
from kcmc_jax.policy_optimization.result import Learned
from kcmc_jax.policy_optimization.safe import Improvement, improve_policy

__all__ = [
    "GaussianPolicy",
    "Improvement",
    "Learned",
    "LogisticPolicy",
    "SoftmaxPolicy",
    "improve_policy",
    "learn_mixture",
    "learn_policy",
]
