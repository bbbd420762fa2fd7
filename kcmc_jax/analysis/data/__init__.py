"""The first stage: from a table and the roles of its columns to checked arrays."""

from kcmc_jax.analysis.data.base import ContinuousData, Data, DiscreteData
from kcmc_jax.analysis.data.intake import read_data
from kcmc_jax.analysis.data.roles import Roles

__all__ = ["ContinuousData", "Data", "DiscreteData", "Roles", "read_data"]
