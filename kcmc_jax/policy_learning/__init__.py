"""From a table to a policy that can be applied, analysed and saved."""

from kcmc_jax.policy_learning.learn import learn
from kcmc_jax.policy_learning.learned import LearnedPolicy

__all__ = ["LearnedPolicy", "learn"]
