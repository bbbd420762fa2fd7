"""Kinds of outcome. Each is read from a table, gives its values for each side, and is predicted."""

from kcmc_jax.analysis.outcomes.base import Outcome, OutcomeFit
from kcmc_jax.analysis.outcomes.measured import Measured
from kcmc_jax.analysis.outcomes.predictions import Predictions
from kcmc_jax.analysis.outcomes.sources import OutcomeSource

__all__ = ["Measured", "Outcome", "OutcomeFit", "OutcomeSource", "Predictions"]
