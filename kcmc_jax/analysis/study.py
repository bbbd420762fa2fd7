"""Intake: from the arguments of an analysis to checked arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.arms import Arms, read_arms
from kcmc_jax.analysis.columns import Column
from kcmc_jax.analysis.encoder import Encoder
from kcmc_jax.analysis.given import propensity_sources, read_logging_prob, read_propensity
from kcmc_jax.analysis.settings import is_estimator
from kcmc_jax.analysis.table import Table, describe_source
from kcmc_jax.analysis.text import read_labels, read_text, refuse_twins

_FEWEST_DOSES = 5


@dataclass(frozen=True)
class Study:
    """The n rows in use: complete, finite and of positive weight."""

    table: Table
    outcome_name: str
    treatment_name: str
    encoder: Encoder
    arms: Arms | None  # None for a continuous action
    outcome: np.ndarray
    action: np.ndarray  # a position in `arms`, or the continuous action itself
    covariates: np.ndarray  # (n, d), encoded
    weight: np.ndarray  # with mean 1
    cluster: np.ndarray  # 0, 1, ... in order of appearance; each row its own without clusters
    subgroup: np.ndarray  # boolean
    propensity: np.ndarray | None  # (n, K), if given
    logging_prob: np.ndarray | None  # if given, or implied by a given propensity
    propensity_model: Any  # the user's scikit-learn estimator, or None
    arguments: dict[str, Any]  # how the rest was given, as plain JSON
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def arm(self) -> np.ndarray:
        """Each row's arm, where a continuous action counts as a single arm."""
        return np.zeros(len(self), int) if self.arms is None else self.action

    @property
    def predictors(self) -> np.ndarray:
        """What the outcome depends on within an arm: a continuous action, and the covariates."""
        if self.arms is not None:
            return self.covariates
        action = (self.action - self.action.mean()) / self.action.std()
        return np.column_stack([action, self.covariates])

    def mean(self, values: np.ndarray) -> float:
        return float(self.weight @ values) / len(self)

    def standard_error(self, values: np.ndarray) -> float:
        """The standard error of `mean(values)` when clusters are independent."""
        totals = np.bincount(self.cluster, self.weight * (values - self.mean(values)))
        return float(np.sqrt(totals @ totals * len(totals) / (len(totals) - 1))) / len(self)

    def take(self, rows: np.ndarray) -> "Study":
        """The study on some of its rows (a mask or positions), with the same arms and encoder."""
        parts = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        parts["weight"] = parts["weight"] / parts["weight"].mean()
        parts["cluster"] = by_appearance(parts["cluster"])
        return Study(**{**vars(self), **parts, "table": self.table.take(rows)})

    def noting(self, *notes: str) -> "Study":
        return replace(self, notes=self.notes + notes)


def read_study(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Iterable[Hashable],
    continuous: bool = False,
    treated: Any = None,
    inputs: Mapping[str, Any] | None = None,
    propensity: Any = None,
    logging_prob: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    subgroup: Any = None,
    drop_missing: bool = False,
) -> Study:
    """Check a table and the arrays that go with it.

    `treated` is the arm that one column of propensities refers to when the labels have no order.
    `inputs` holds further sources, such as a policy's, in which no value may be missing.
    """
    if propensity is not None and logging_prob is not None:
        raise ValueError("Pass propensity or logging_prob, not both.")
    if isinstance(propensity, type):
        raise ValueError(
            f"propensity must be a model such as {propensity.__name__}(), not a class."
        )
    table = Table(data)
    names = _covariate_names(covariates, outcome, treatment)
    given = {
        "propensity": propensity,
        "logging_prob": logging_prob,
        "sample_weight": sample_weight,
        "subgroup": subgroup,
        "cluster": cluster,
    }
    propensity, logging_prob, sample_weight, subgroup, cluster = map(table.resolve, given.values())
    model = propensity if is_estimator(propensity) else None
    chances = propensity_sources(None if model is not None else propensity)
    sources = {"logging_prob": logging_prob, "sample_weight": sample_weight, "subgroup": subgroup}
    action_reading = read_text if continuous else read_labels
    columns = [
        table.named(outcome, "outcome"),
        table.named(treatment, "treatment", action_reading),
        *(table.named(name, "covariates") for name in names),
        *(table.column(source, "propensity") for source in chances.values()),
        *(table.column(x, argument) for argument, x in sources.items() if x is not None),
        *(table.column(x, argument, None) for argument, x in (inputs or {}).items()),
        *([] if cluster is None else [table.column(cluster, "cluster", None)]),
    ]
    notes = _reading_notes(columns)
    table = _complete_rows(table, columns, drop_missing, notes)
    table, weight = _weighted_rows(table, sample_weight, notes)

    actions = table.named(treatment, "treatment", action_reading)
    arms, action = (None, table.finite(actions)) if continuous else read_arms(actions)
    if continuous and (values := len(np.unique(action))) < _FEWEST_DOSES:
        raise ValueError(
            f"The treatment, {actions.name}, takes only {values} value(s), so it has no density. "
            "Use a policy over arms, such as Always(arm) or Discrete(...)."
        )
    matrix, taken = None, None
    if chances:
        matrix = read_propensity(table, chances, arms, action, treated)
        taken = matrix[np.arange(len(table)), action]
    elif logging_prob is not None:
        taken = read_logging_prob(table, logging_prob, continuous)
    encoder = Encoder.fit(table, names, weight)
    if constant := [repr(each.name) for each in encoder.covariates if not each.center]:
        notes.append(f"Left out as constant: {', '.join(constant)}.")
    return Study(
        table=table,
        outcome_name=str(outcome),
        treatment_name=str(treatment),
        encoder=encoder,
        arms=arms,
        outcome=table.finite(table.named(outcome, "outcome")),
        action=action,
        covariates=encoder.transform(table),
        weight=weight,
        cluster=_clusters(table, cluster),
        subgroup=_subgroup(table, subgroup),
        propensity=matrix,
        logging_prob=taken,
        propensity_model=model,
        arguments={name: describe_source(x) for name, x in given.items()}
        | {"drop_missing": bool(drop_missing)},
        notes=tuple(notes),
    )


def by_appearance(labels: np.ndarray) -> np.ndarray:
    """Number labels in the order they first appear, so that renaming them changes nothing."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def _covariate_names(covariates: Any, outcome: Hashable, treatment: Hashable) -> list[Hashable]:
    if not isinstance(covariates, Iterable):
        raise TypeError(f"covariates must be a list of column names, not {covariates!r}.")
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if isinstance(covariates, set | frozenset):
        names.sort(key=str)  # a set's order differs from one process to the next
    if not all(isinstance(name, Hashable) for name in [outcome, treatment, *names]):
        raise TypeError(
            "outcome, treatment and covariates take names of columns, not their values."
        )
    if outcome == treatment:
        raise ValueError(f"Column {outcome!r} is both the outcome and the treatment.")
    for role, name in (("outcome", outcome), ("treatment", treatment)):
        if name in names:
            raise ValueError(
                f"Column {name!r} is the {role}, so it cannot be among the covariates."
            )
    if repeated := [name for position, name in enumerate(names) if name in names[:position]]:
        raise ValueError(f"Column {repeated[0]!r} is listed twice in covariates.")
    return names


def _reading_notes(columns: list[Column]) -> list[str]:
    names: dict[str, list[str]] = {}
    for column in columns:
        if column.reading:
            names.setdefault(column.reading, []).append(column.name.removeprefix("column "))
    return [f"T{reading[1:]}: {', '.join(found)}." for reading, found in names.items()]


def _complete_rows(table: Table, columns: list[Column], drop: bool, notes: list[str]) -> Table:
    gaps = {column.name: column for column in columns if column.missing.any()}
    if not gaps:
        return table
    incomplete = np.logical_or.reduce([column.missing for column in gaps.values()])
    counts = ", ".join(
        f"{column.missing.sum():,} in {name}" + (f" ({column.reading})" if column.reading else "")
        for name, column in gaps.items()
    )
    if incomplete.all():
        raise ValueError(f"Every row has a missing value: {counts}.")
    if not drop:
        raise ValueError(
            f"{incomplete.sum():,} of {len(table):,} rows have missing values: {counts}; the first "
            f"is row {incomplete.argmax()}. Fill them in, or pass drop_missing=True to drop them."
        )
    notes.append(
        f"Dropped {incomplete.sum():,} of {len(table):,} rows for missing values: {counts}."
    )
    return table.take(~incomplete)


def _weighted_rows(table: Table, source: Any, notes: list[str]) -> tuple[Table, np.ndarray]:
    if source is None:
        return table, np.ones(len(table))
    weight = table.numbers(source, "sample_weight")
    table.refuse(weight < 0, "sample_weight must not be negative", weight)
    kept = weight > 0
    if not kept.any():
        raise ValueError("sample_weight is 0 on every row.")
    if not kept.all():
        notes.append(f"Dropped {(~kept).sum():,} of {len(table):,} rows whose sample_weight is 0.")
    weight = weight[kept] / weight.max()
    return table.take(kept), weight / weight.mean()


def _clusters(table: Table, source: Any) -> np.ndarray:
    if source is None:
        return np.arange(len(table))
    column = table.column(source, "cluster", reading=None)
    if column.coded:
        refuse_twins(f"cluster, {column.name},", column.distinct()[0], match_case=True)
    codes = by_appearance(column.values)
    if codes.max() == 0:
        raise ValueError(
            "cluster is the same on every row; a standard error needs several clusters."
        )
    return codes


def _subgroup(table: Table, source: Any) -> np.ndarray:
    if source is None:
        return np.ones(len(table), bool)
    member = table.numbers(source, "subgroup")
    table.refuse((member != 0) & (member != 1), "subgroup must be true or false", member)
    if not member.any():
        raise ValueError("subgroup holds no row.")
    return member == 1
