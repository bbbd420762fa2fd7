"""Intake: from a table and the roles of its columns to checked arrays."""

from kcmc_jax.intake.data import ContinuousData, Data, DiscreteData
from kcmc_jax.intake.design import SampleDesign
from kcmc_jax.intake.reading import Intake
from kcmc_jax.intake.roles import Needs, Roles

__all__ = ["ContinuousData", "Data", "DiscreteData", "Intake", "Needs", "Roles", "SampleDesign"]
