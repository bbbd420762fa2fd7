"""Kinds of outcome. Each is read from a table, gives its values for each side, and is predicted."""

from kcmc_jax.analysis.outcomes.base import Outcome, OutcomeFit
from kcmc_jax.analysis.outcomes.censored import Censored, Risk
from kcmc_jax.analysis.outcomes.incidence import Ending, Incidence
from kcmc_jax.analysis.outcomes.measured import Measured
from kcmc_jax.analysis.outcomes.predictions import Predictions
from kcmc_jax.analysis.outcomes.sources import OutcomeSource
from kcmc_jax.analysis.outcomes.time_to_event import TimeToEvent

__all__ = [
    "Censored",
    "Ending",
    "Incidence",
    "Measured",
    "Outcome",
    "OutcomeFit",
    "OutcomeSource",
    "Predictions",
    "Risk",
    "TimeToEvent",
]
