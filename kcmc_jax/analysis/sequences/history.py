"""What was known before each decision, as the covariates of that period's fits."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.analysis.sequences.reading import Trajectories
from kcmc_jax.intake import DiscreteData
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.encoder import Covariate, Encoder
from kcmc_jax.tables.frames import take_rows
from kcmc_jax.tables.size_limits import MAX_ENCODED_COLUMNS, check_size
from kcmc_jax.tables.table import Table

# With the first period, this is all of the past of a fourth decision.
DEFAULT_DEPTH = 2
# On fewer rows nothing is adjusted for, as in the last periods of the few longest episodes.
_FEWEST_ROWS = 10


@dataclass(frozen=True, eq=False)
class _Variable:
    """A column on all rows of the panel."""

    covariate: Covariate
    encoded: np.ndarray  # (rows, width)
    values: np.ndarray | None = None  # as users' models get them, unless it is the table's own


@dataclass(frozen=True, eq=False)
class _Entry:
    """A variable as a decision sees it: on its own row, on one `lag` rows back, or on the first."""

    name: Hashable
    variable: _Variable
    lag: int | None  # None for the first period
    since: int  # the first period that has it

    def rows(self, rows: np.ndarray, period: np.ndarray | int) -> np.ndarray:
        """The rows that it is read from."""
        return rows - (period if self.lag is None else np.minimum(self.lag, period))


@dataclass(frozen=True, eq=False)
class History:
    """The present covariates; and unless `depth` is 0, the recent periods and the first."""

    trajectories: Trajectories
    depth: int
    for_users_models: bool  # whether the columns are needed by name too

    def data_at(self, period: int) -> tuple[DiscreteData, np.ndarray]:
        """One period's rows with their history, among the arms taken then; and those arms."""
        whole = self.trajectories.data
        rows = self.trajectories.panel.by_period[period]
        covariates, blocks = self._informative(period, rows)
        width = sum(block.shape[1] for block in blocks)
        advice = "Pass a smaller history, or use fewer covariates."
        check_size("The encoded history", len(rows), width, MAX_ENCODED_COLUMNS, advice)
        arms, action = np.unique(whole.action[rows], return_inverse=True)
        data = replace(
            whole.take(rows),
            table=self._table.take(whole.table.rows[rows]),
            encoder=Encoder(tuple(covariates)),
            covariates=np.hstack([np.empty((len(rows), 0)), *blocks]),
            arms=Arms(tuple(whole.labels[arm] for arm in arms)),
            action=action,
        )
        return data, arms

    def beyond(self, period: int) -> np.ndarray:
        """The encoded columns of the latest period that is out of this one's reach."""
        rows = self.trajectories.panel.by_period[period] - self.depth - 1
        return np.hstack([x.encoded[rows] for x in (*self._covariates, *self._results)])

    @property
    def names_beyond(self) -> list[str]:
        """What each of those columns is made from."""
        variables = *self._covariates, *self._results
        return [str(x.covariate.name) for x in variables for _ in range(x.encoded.shape[1])]

    def _informative(self, period: int, rows: np.ndarray) -> tuple[list[Covariate], list[Any]]:
        """The entries' encodings and columns, without those that are constant or copies."""
        covariates = []
        blocks = []
        known = set()
        for position, entry in enumerate(self._entries):
            if period < entry.since:
                continue
            block = entry.variable.encoded[entry.rows(rows, period)]
            covariate = replace(entry.variable.covariate, name=entry.name)  # type: ignore[arg-type]
            is_present = position < len(self._covariates)
            is_new = is_present or block.tobytes() not in known
            if len(rows) >= _FEWEST_ROWS and is_new and (block != block[0]).any():
                known.add(block.tobytes())
                covariates.append(covariate)
                blocks.append(block)
            elif is_present:  # a user's model may ask for it by name
                covariates.append(replace(covariate, center=(), scale=(), has_gaps=False))
        return covariates, blocks

    @cached_property
    def _entries(self) -> list[_Entry]:
        entries = [_Entry(x.covariate.name, x, 0, 0) for x in self._covariates]
        names = {entry.name for entry in entries}
        for entry in self._past():
            while entry.name in names:
                entry = replace(entry, name=f"{entry.name}_")
            names.add(entry.name)
            entries.append(entry)
        return entries

    def _past(self) -> Iterator[_Entry]:
        if not self.depth:
            return
        trajectories = self.trajectories
        panel = trajectories.panel
        data = trajectories.data
        action, *_ = self._results
        for lag in range(1, min(self.depth, panel.period_count - 1) + 1):
            for variable in [*self._covariates, *self._results]:
                yield _Entry(f"{variable.covariate.name}_lag{lag}", variable, lag, lag)
        for variable in [*self._covariates, action]:
            yield _Entry(f"{variable.covariate.name}_first", variable, None, self.depth + 1)
        if trajectories.so_far.any():
            name = f"{trajectories.courses.name}_so_far"
            yield _Entry(name, self._number(name, trajectories.so_far), 0, 2)
        if panel.period_count > self.depth + 2:
            for arm, label in list(enumerate(data.labels))[data.arm_count == 2 :]:
                name = f"{data.treatment_name}_{label}_count"
                times = self._number(name, panel.before(data.action == arm))
                yield _Entry(name, times, 0, self.depth + 2)

    @cached_property
    def _covariates(self) -> list[_Variable]:
        data = self.trajectories.data
        owners = data.encoder.owners
        numbered = enumerate(data.encoder.covariates)
        return [_Variable(covariate, data.covariates[:, owners == k]) for k, covariate in numbered]

    @cached_property
    def _results(self) -> list[_Variable]:
        """The action, and the outcome as far as later periods may know it."""
        data = self.trajectories.data
        courses = self.trajectories.courses
        taken = data.action[:, None] == np.arange(data.arm_count)[data.arm_count == 2 :]
        share = taken.mean(axis=0)
        scale = np.sqrt(share * (1 - share))
        labels = tuple(map(str, data.labels))
        arms = Covariate(data.treatment_name, labels, tuple(share), tuple(scale))
        action = _Variable(arms, (taken - share) / scale, np.array(data.labels)[data.action])
        return [action, self._number(courses.name, courses.interim)]

    def _number(self, name: str, values: np.ndarray) -> _Variable:
        weight = self.trajectories.data.weight
        encoder, encoded = Encoder.fit(Table({name: values}), [name], weight)
        return _Variable(encoder.covariates[0], encoded, values)

    @cached_property
    def _table(self) -> Table:
        """All rows of the user's table, so that messages count them as the user does."""
        table = self.trajectories.data.table
        if not self.for_users_models:
            return Table({"row": np.arange(table.size)})
        period = self.trajectories.panel.period
        columns = {}
        for entry in self._entries:
            source = np.zeros(table.size, int)
            source[table.rows] = entry.rows(np.arange(len(period)), period)
            if (values := entry.variable.values) is not None:
                columns[entry.name] = values[source]
                continue
            own = entry.variable.covariate.name
            name = table.key(own) if entry.lag == 0 else entry.name
            columns[name] = take_rows(table.source(own), table.rows[source])
        return Table(columns or {"row": np.arange(table.size)})
