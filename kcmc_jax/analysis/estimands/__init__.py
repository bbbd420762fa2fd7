"""What to bound: the value of a policy, a contrast of two, or an average effect."""

from kcmc_jax.analysis.estimands.base import Estimand, Estimate, check_estimand, check_logged
from kcmc_jax.analysis.estimands.effects import ATE, ATO
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.analysis.estimands.policies import Always, Discrete, Gaussian, Logged, Policy
from kcmc_jax.analysis.estimands.ratios import OddsRatio, RiskRatio
from kcmc_jax.analysis.estimands.within_arm import ATC, ATT

__all__ = [
    "ATC",
    "ATE",
    "ATO",
    "ATT",
    "Always",
    "Discrete",
    "Estimand",
    "Estimate",
    "Functional",
    "Gaussian",
    "Logged",
    "OddsRatio",
    "Policy",
    "RiskRatio",
    "check_estimand",
    "check_logged",
]
