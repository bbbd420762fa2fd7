"""Decision rules: `learn`, from a table to a policy that can be applied, analysed and saved."""

from kcmc_jax.decision_rules.learn import learn
from kcmc_jax.decision_rules.learned import LearnedPolicy

__all__ = ["LearnedPolicy", "learn"]
