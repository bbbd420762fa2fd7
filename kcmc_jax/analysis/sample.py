"""What one question is asked of: the rows, an outcome measured on them, and a population."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.outcomes import Outcome, OutcomeFit, OutcomeSource
from kcmc_jax.analysis.population import Population
from kcmc_jax.intake import Data, Intake, Needs, SampleDesign
from kcmc_jax.intake.reading import read_members
from kcmc_jax.intake.spikes import with_spikes
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.kinds import ColumnLike
from kcmc_jax.tables.table import Table


@dataclass(frozen=True, eq=False)
class Sample:
    """Three values with one entry a row, of which each may be swapped without the others."""

    data: Data
    outcome: Outcome
    population: Population

    def __len__(self) -> int:
        return len(self.data)

    @property
    def design(self) -> SampleDesign:
        return self.data.design

    @property
    def usable(self) -> np.ndarray:
        """The rows whose outcome a policy can put weight on."""
        return self.outcome.observed & self.data.off_spike

    @property
    def has_known_weights(self) -> bool:
        """Whether the chance of seeing each outcome was given, and none of it is fitted."""
        return self.data.logging_prob is not None and not self.outcome.has_dropout

    @property
    def size(self) -> int:
        """The number of rows, or with counts of people, that the result is about."""
        return self.design.people(self.population.members)

    @property
    def phrase(self) -> str:
        """The end of an estimand's name, which says whom it is about."""
        population = self.population
        counted = self.data.counted
        phrase = ""
        if population.chosen is not None and not population.chosen.all():
            phrase = f", in a subgroup of {self.design.people(population.chosen):,} {counted}"
        if population.trimmed is not None and population.trimmed.any():
            phrase += f", among the {self.size:,} {counted} left by trimming"
        return phrase

    def mean(self, values: np.ndarray) -> float:
        return self.design.mean(values)

    def seen_in(self, arm: int | np.integer) -> np.ndarray:
        """The rows that show the outcome under an arm."""
        return self.usable & (self.data.arm == arm)

    def within(self, members: np.ndarray) -> "Sample":
        """The same rows, with the population cut to a subgroup."""
        return self.about(self.population.within(members))

    def about(self, population: Population) -> "Sample":
        return Sample(self.data, self.outcome.among(self.data, population.members), population)

    def take(self, rows: np.ndarray, data: Data | None = None) -> "Sample":
        """Some of the rows. `data` is theirs, if it differs from the whole's by more than that."""
        if data is None:
            data = self.data.take(rows)
        return Sample(data, self.outcome.take(rows, data.design), self.population.take(rows))

    def after(self, fit: OutcomeFit) -> "Sample":
        return replace(
            self, outcome=self.outcome.after(fit).among(self.data, self.population.members)
        )

    def noting(self, *notes: str) -> "Sample":
        return replace(self, data=self.data.noting(*notes))

    def warning(self, *doubts: Doubt) -> "Sample":
        return replace(self, data=self.data.warning(*doubts))


def read_sample(
    intake: Intake, outcome: Any, subgroup: ColumnLike, *, handles_spikes: bool, **needs: Any
) -> Sample:
    """Read and check what a question uses, and keep no other column. `needs` are its `Needs`."""
    source = OutcomeSource.of(outcome)
    if source.no_doses and needs.get("continuous"):
        raise ValueError(source.no_doses)
    needs["no_dropout"] = source.no_dropout or needs.get("no_dropout", "")
    needs["about_gaps"] = source.about_gaps
    intake.check_outcome(source.names)
    table = intake.table.anew()
    columns = source.columns(table)
    data = intake.read(table, Needs(outcome=columns, subgroup=subgroup, **needs))
    measured = source.read(data.table, [x.take(data.table.rows) for x in columns], data.design)
    population = _read_population(data.table, subgroup)
    data = with_spikes(data, population.members, handles_spikes)
    return Sample(replace(data, table=data.table.detached()), measured, population)


def _read_population(table: Table, subgroup: ColumnLike) -> Population:
    everyone = Population.everyone(len(table))
    if subgroup is None:
        return everyone
    members = read_members(table, table.resolve(subgroup))
    if not members.any():
        raise ValueError("subgroup holds no row.")
    return everyone.within(members)
