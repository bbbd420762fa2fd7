"""The inner stages of an analysis, for the tests that check one alone."""

from kcmc_jax.analysis.data import Roles, read_data
from kcmc_jax.tables.table import Table
from tests.analysis.tables import COVARIATES


def data_of(table, covariates=COVARIATES, **roles):
    """The first stage alone."""
    roles = Roles(outcome="y", treatment="t", covariates=covariates, **roles)
    return read_data(Table(table), roles)
