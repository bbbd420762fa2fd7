"""From a table to a policy that can be applied, analysed and saved."""

from kcmc_jax.analysis.learning.learned import LearnedPolicy
from kcmc_jax.analysis.learning.pipeline import learn

__all__ = ["LearnedPolicy", "learn"]
