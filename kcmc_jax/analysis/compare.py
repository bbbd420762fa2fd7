"""The work of `Study.compare`: many questions on shared fits, with intervals that hold together."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Policy, check_estimand
from kcmc_jax.analysis.estimation.joint import cluster_errors
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.question import FittedQuestion, Question, sample_for
from kcmc_jax.analysis.reporting.comparison import Comparison, Entry, summarize_comparison
from kcmc_jax.analysis.reporting.describe import record_of
from kcmc_jax.analysis.reporting.diagnostics import find_warnings
from kcmc_jax.analysis.reporting.listing import MOST_ENTRIES
from kcmc_jax.analysis.reporting.notes import find_notes
from kcmc_jax.analysis.screening import announce_levels
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.workload import workload
from kcmc_jax.inference.joint import Sketch, correlation_of_dense, joint_confidence
from kcmc_jax.intake import Data, Intake
from kcmc_jax.intake.clusters import read_clusters
from kcmc_jax.intake.design import first_rows
from kcmc_jax.models import Model
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.threads import MOST_SHARED_ROWS, fitting_context, parallel_map
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.kinds import ColumnLike


def estimands_of(policies: Any, baseline: Any) -> dict[Hashable, Estimand]:
    """The arguments `policies` and `baseline`, checked and combined."""
    if not isinstance(policies, Mapping):
        raise TypeError(
            'policies must map names to policies, as in {"treat all": Always(1)}, not '
            f"{policies!r:.60}."
        )
    if not 1 <= len(policies) <= MOST_ENTRIES:
        raise ValueError(f"policies must have 1 to {MOST_ENTRIES} entries, not {len(policies):,}.")
    if twins := [text for text, count in Counter(map(str, policies)).items() if count > 1]:
        raise ValueError(f"Two names in policies both print as {twins[0]!r}. Rename one.")
    for name, policy in policies.items():
        check_estimand(f"policies[{name!r}]", policy)
    if baseline is None:
        return dict(policies)
    if not isinstance(baseline, Policy):
        raise TypeError(
            f"baseline must be one policy, such as Logged() or Always(arm), not {baseline!r}."
        )
    differences: dict[Hashable, Estimand] = {}
    for name, policy in policies.items():
        if not isinstance(policy, Policy):
            raise ValueError(
                f"baseline cannot stand beside a contrast, and {name!r} is one: {policy!r}. Leave "
                f"baseline out, and write each other entry as policy - {baseline!r}."
            )
        differences[name] = policy - baseline
    return differences


def ask_all(
    intake: Intake,
    outcome: Any,
    subgroup: ColumnLike,
    estimands: Mapping[Hashable, Estimand],
    model: Model | None,
    settings: Settings,
) -> dict[Hashable, Question]:
    """Read and check every question, each as it would be alone, before anything is fitted."""
    kinds = {x._continuous: name for name, x in estimands.items() if x._continuous is not None}
    if len(kinds) > 1:
        raise ValueError(
            f"{kinds[False]!r} chooses among arms, but {kinds[True]!r} sets a continuous action. "
            "Compare policies for one kind of treatment."
        )
    questions = {}
    errors = {}
    continuous = next(iter(kinds), None)
    known = Memo[list[Doubt]]()
    for name, estimand in estimands.items():
        try:
            sample = sample_for(
                intake, outcome, subgroup, estimand, model, settings, continuous, known
            )
            questions[name] = Question.checked(sample, estimand, model, settings)
        except ValueError as error:
            errors[name] = error
    if not errors:
        doubts = announce_levels(next(iter(questions.values())).sample, model)
        return {name: replace(x, sample=x.sample.warning(*doubts)) for name, x in questions.items()}
    name, first = next(iter(errors.items()))
    if not questions and len(set(map(str, errors.values()))) == 1:
        raise first  # no entry is to blame
    raise ValueError(f"{first} This arose for {name!r}.") from first


def run_comparison(
    intake: Intake,
    questions: Mapping[Hashable, Question],
    baseline: Policy | None,
    joint: bool,
    store: FitStore,
) -> Comparison:
    first = next(iter(questions.values()))
    settings = first.settings
    clusters = _SharedClusters(intake, [x.sample.data for x in questions.values()], settings.seed)
    sizes = first.sample, first.model, settings, first.repeats, len(questions)
    with fitting_context(settings.n_jobs), workload("compare", *sizes) as work:
        fitted = [question.fitted(store, work) for question in questions.values()]
        work.nuisances.finish()

        def solve(question: FittedQuestion) -> tuple[Entry, list[np.ndarray]]:
            curve = question.solved(work)
            errors = clusters.sketches(curve.data, cluster_errors(curve)) if joint else []
            warnings = find_warnings(curve)
            return Entry(curve.without_scores(), warnings, find_notes(curve)), errors

        share = len(first.sample) <= MOST_SHARED_ROWS
        entries, errors = zip(*parallel_map(solve, fitted, share), strict=True)
        confidence = None
        if joint:
            correlation = correlation_of_dense(end for ends in errors for end in ends)
            confidence = joint_confidence(correlation, settings.confidence, settings.seed)
    if settings.trim:
        entries = _with_trim_doubts(entries)
    record = record_of(first.sample, fitted[0].nuisances, first.model, settings)
    record["baseline"] = None if baseline is None else repr(baseline)
    by_name = dict(zip(questions, entries, strict=True))
    return summarize_comparison(by_name, baseline, confidence, record, settings.progress)


def _with_trim_doubts(entries: tuple[Entry, ...]) -> tuple[Entry, ...]:
    first, *others = (x.curve.data.table.rows[x.curve.sample.population.members] for x in entries)
    if all(np.array_equal(first, rows) for rows in others):
        return entries
    doubt = Doubt(
        "unlike_populations",
        "trim keeps other rows for each entry, since they need other arms. So the entries are "
        "about different people, and cannot be ranked. Pass one subgroup in place of trim.",
    )
    return tuple(replace(entry, warnings=[*entry.warnings, doubt]) for entry in entries)


class _SharedClusters:
    """One numbering of the clusters for questions that may each use other rows of a table."""

    def __init__(self, intake: Intake, parts: list[Data], seed: int) -> None:
        rows = reduce(_union, (data.table.rows for data in parts))
        self._of_row = np.zeros(intake.table.size, int)
        self._by_copy = intake.roles.counts is not None and intake.roles.cluster is None
        if self._by_copy:
            size = intake.table.size
            copies = np.max([np.bincount(x.table.rows, minlength=size) for x in parts], axis=0)
            self._of_row = np.cumsum(copies) - copies
            self._sketch = Sketch(int(copies.sum()), seed)
        else:
            self._of_row[rows] = read_clusters(intake.table.anew().take(rows), intake.roles)
            self._sketch = Sketch(int(self._of_row.max()) + 1, seed)

    def sketches(self, data: Data, errors: Iterator[np.ndarray]) -> list[np.ndarray]:
        """Errors that go by one question's own clusters, in a form that all questions share."""
        rows = data.table.rows[first_rows(data.design.cluster)]
        shared = self._of_row[rows]
        if self._by_copy:  # each copy of a row is a cluster, and they follow each other
            shared = shared + np.arange(len(rows)) - np.searchsorted(rows, rows)
        return [self._sketch(each[: len(shared)], shared) for each in errors]


def _union(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return rows if np.array_equal(rows, others) else np.union1d(rows, others)
