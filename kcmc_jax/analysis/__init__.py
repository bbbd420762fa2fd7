"""From a table to a report: intake, policies, nuisance fits, estimators and plots."""

from kcmc_jax.analysis.bandit import from_bandit_feedback
from kcmc_jax.analysis.calibration import implied_gamma
from kcmc_jax.analysis.pipeline import analyze
from kcmc_jax.analysis.policies import ATE, ATT, Always, Discrete, Gaussian
from kcmc_jax.analysis.report import Report

__all__ = [
    "ATE",
    "ATT",
    "Always",
    "Discrete",
    "Gaussian",
    "Report",
    "analyze",
    "from_bandit_feedback",
    "implied_gamma",
]
