"""Checks that a table means what it seems to. They need no fit, and they change no value."""

from kcmc_jax.analysis.screening.choices import cost_doubts, group_doubts, policy_doubts
from kcmc_jax.analysis.screening.levels import announce_levels
from kcmc_jax.analysis.screening.table import screened, table_doubts

__all__ = [
    "announce_levels",
    "cost_doubts",
    "group_doubts",
    "policy_doubts",
    "screened",
    "table_doubts",
]
