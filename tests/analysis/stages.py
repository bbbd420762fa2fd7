"""The inner stages of an analysis, for the tests that check one alone."""

from dataclasses import fields

from kcmc_jax.analysis.sample import read_sample
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.tables.table import Table
from tests.analysis.tables import COVARIATES


def sample_of(table, covariates=COVARIATES, subgroup=None, **options):
    """The first stage alone. The options are roles and needs."""
    roles = {x.name: options.pop(x.name) for x in fields(Roles) if x.name in options}
    intake = Intake(Table(table), Roles(treatment="t", covariates=covariates, **roles))
    return read_sample(intake, "y", subgroup, handles_spikes=True, **options)


def data_of(*arguments, **options):
    return sample_of(*arguments, **options).data
