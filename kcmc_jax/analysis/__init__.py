"""From a table to a report: outcomes, estimands, nuisance fits, estimators and plots."""

from kcmc_jax.analysis.analyze import analyze
from kcmc_jax.analysis.analyze_sequence import analyze_sequence
from kcmc_jax.analysis.bandit import from_bandit_feedback
from kcmc_jax.analysis.dose_response import dose_response
from kcmc_jax.analysis.estimands import (
    ATC,
    ATE,
    ATO,
    ATT,
    Always,
    Discrete,
    Gaussian,
    Logged,
    OddsRatio,
    RiskRatio,
)
from kcmc_jax.analysis.outcomes import TimeToEvent
from kcmc_jax.analysis.reporting.benchmarking import implied_gamma
from kcmc_jax.analysis.reporting.dose_response import DoseResponse
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.reporting.survival import SurvivalCurves
from kcmc_jax.analysis.study import Study
from kcmc_jax.analysis.survival_curves import survival_curves

__all__ = [
    "ATC",
    "ATE",
    "ATO",
    "ATT",
    "Always",
    "Discrete",
    "DoseResponse",
    "Gaussian",
    "Logged",
    "OddsRatio",
    "Report",
    "RiskRatio",
    "Study",
    "SurvivalCurves",
    "TimeToEvent",
    "analyze",
    "analyze_sequence",
    "dose_response",
    "from_bandit_feedback",
    "implied_gamma",
    "survival_curves",
]
