"""The rows of an analysis, with a discrete or a continuous treatment."""

import abc
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kcmc_jax.inference.intervals import standard_error
from kcmc_jax.models import LikelihoodRatio, Model, Tan
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.columns import Label
from kcmc_jax.tables.encoder import Encoder
from kcmc_jax.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class Data(abc.ABC):
    """The n rows in use: finite and of positive weight. The table holds only the columns in use."""

    table: Table
    outcome_name: str
    treatment_name: str
    encoder: Encoder
    outcome: np.ndarray  # where it was not observed, a stand-in that nothing weights
    observed: np.ndarray  # boolean
    action: np.ndarray  # the position of an arm, or the dose itself
    covariates: np.ndarray  # (n, d), encoded
    weight: np.ndarray  # with mean 1
    cluster: np.ndarray  # 0, 1, ... in order of appearance; each row its own without clusters
    subgroup: np.ndarray  # boolean
    logging_prob: np.ndarray | None  # if given, or implied by a given propensity
    propensity_model: Any  # the user's scikit-learn estimator, or None
    arguments: dict[str, Any]  # how the rest was given, as plain JSON
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    hidden: tuple[int, ...] = ()  # the positions of the covariates that are held constant

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    @abc.abstractmethod
    def labels(self) -> tuple[Label, ...] | None:
        """The arms' labels as results show them; None for a continuous treatment."""

    @property
    @abc.abstractmethod
    def arm(self) -> np.ndarray:
        """Each row's arm, where a continuous treatment counts as a single arm."""

    @property
    @abc.abstractmethod
    def predictors(self) -> np.ndarray:
        """What the outcome depends on within an arm."""

    @abc.abstractmethod
    def default_model(self, levels: Any) -> Model:
        """The usual sensitivity model for this kind of treatment."""

    @property
    def arm_count(self) -> int:
        return len(self.labels or [None])

    @cached_property
    def outcome_unit(self) -> tuple[float, float]:
        """The outcome's mean and standard deviation; its value and 1 if it is constant."""
        span = float(np.ptp(self.outcome))
        if span == 0:
            return float(self.outcome[0]), 1.0
        share = self.mean(self.observed)
        center = self.mean(self.observed * self.outcome) / share
        squares = self.observed * ((self.outcome - center) / span) ** 2
        return center, span * np.sqrt(self.mean(squares) / share)

    @cached_property
    def has_clusters(self) -> bool:
        return bool(self.cluster.max() + 1 < len(self))

    @cached_property
    def may_repeat_rows(self) -> bool:
        """False if the first covariate alone tells all rows apart, which is quick to find."""
        return not self.covariates.size or not np.diff(np.sort(self.covariates[:, 0])).all()

    @property
    def has_dropout(self) -> bool:
        return not self.observed.all()

    @property
    def has_known_weights(self) -> bool:
        """Whether the chance of seeing each outcome was given, and none of it is fitted."""
        return self.logging_prob is not None and not self.has_dropout

    def seen_in(self, arm: int | np.integer) -> np.ndarray:
        """The rows that show the outcome under an arm."""
        return self.usable & (self.arm == arm)

    @property
    def usable(self) -> np.ndarray:
        """The rows whose outcome a policy can put weight on."""
        return self.observed

    def at_action(self, by_arm: np.ndarray) -> np.ndarray:
        """From an (n, K) array, each row's entry for the action that it took."""
        return by_arm[np.arange(len(self)), self.arm]

    def over_actions(self, by_arm: np.ndarray) -> np.ndarray:
        """From an (n, K) array, each row's sum over the actions that it might take."""
        return by_arm.sum(axis=1)

    def columns_of(self, arm: int | np.integer) -> slice:
        """The columns of an (n, K) array that belong to an arm."""
        return slice(arm, arm + 1)

    @cached_property
    def has_binary_outcome(self) -> bool:
        """Whether the outcome takes exactly two values, whatever they are."""
        low, high = self.outcome.min(), self.outcome.max()
        return bool(low < high and ((self.outcome == low) | (self.outcome == high)).all())

    @property
    def mass(self) -> np.ndarray:
        return self.weight / len(self)

    @property
    def units(self) -> np.ndarray | None:
        """The clusters, or None if each row is its own."""
        return self.cluster if self.has_clusters else None

    def mean(self, values: np.ndarray) -> float:
        return float(self.weight @ values) / len(self)

    def standard_error(self, values: np.ndarray) -> float:
        """The standard error of `mean(values)` when clusters are independent."""
        return float(standard_error(values, self.mass, self.units, unbiased=True))

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows (a mask or positions), with the same arms and encoder."""
        parts: dict[str, Any] = {
            name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        parts["weight"] = parts["weight"] / parts["weight"].mean()
        parts["cluster"] = by_appearance(parts["cluster"])
        return replace(self, table=self.table.take(rows), **parts)

    def hiding(self, columns: np.ndarray) -> Self:
        """The data with the marked encoded columns held constant, so that no other one moves."""
        hidden = tuple(np.unique(self.encoder.owners[columns]).tolist())
        return replace(self, covariates=np.where(columns, 0.0, self.covariates), hidden=hidden)

    def warning(self, *warnings: str) -> Self:
        return replace(self, warnings=self.warnings + warnings)

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=self.notes + notes)


@dataclass(frozen=True, kw_only=True)
class DiscreteData(Data):
    """Rows that each took one of K arms."""

    arms: Arms
    propensity: np.ndarray | None  # (n, K), if given

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.arms.labels

    @property
    def arm(self) -> np.ndarray:
        return self.action

    @property
    def predictors(self) -> np.ndarray:
        return self.covariates

    def default_model(self, levels: Any) -> Model:
        return Tan(levels)

    def between(self, first: int, second: int) -> Self:
        """The rows of two arms, with a given propensity made conditional on being in either."""
        pair = sorted([first, second])
        part = self.take(np.isin(self.action, pair))
        arms = Arms(tuple(self.labels[arm] for arm in pair))
        part = replace(part, arms=arms, action=(part.action == pair[1]).astype(int))
        if part.propensity is None:
            return part
        chances = part.propensity[:, pair] / part.propensity[:, pair].sum(axis=1, keepdims=True)
        return replace(part, propensity=chances, logging_prob=part.at_action(chances))


@dataclass(frozen=True, kw_only=True)
class ContinuousData(Data):
    """Rows that each took a dose.

    Where arms have an (n, K) array, the first column is here for the dose that was taken, and the
    others are for the nodes of an integral over the doses.
    """

    spikes: tuple[float, ...] = ()  # the doses that have a probability of their own, and no density

    @property
    def usable(self) -> np.ndarray:
        return self.observed & ~np.isin(self.action, self.spikes)

    def over_actions(self, by_arm: np.ndarray) -> np.ndarray:
        return by_arm[:, 1:].sum(axis=1)

    def columns_of(self, arm: int | np.integer) -> slice:
        return slice(None)

    def standard_dose(self, dose: np.ndarray) -> np.ndarray:
        """A dose in the unit that it has among the predictors."""
        return (dose - self.action.mean()) / self.action.std()

    @property
    def labels(self) -> None:
        return None

    @property
    def arm(self) -> np.ndarray:
        return np.zeros(len(self), int)

    @property
    def predictors(self) -> np.ndarray:
        return np.column_stack([self.standard_dose(self.action), self.covariates])

    def default_model(self, levels: Any) -> Model:
        return LikelihoodRatio(levels)


def by_appearance(labels: np.ndarray) -> np.ndarray:
    """Number labels in the order they first appear, so that renaming them changes nothing."""
    if labels.dtype.kind != "i" or not 0 <= labels.min() <= labels.max() < 2 * len(labels):
        labels = np.unique(labels, return_inverse=True)[1]
    first, is_first = first_rows(labels), np.zeros(len(labels) + 1, bool)
    is_first[first] = True
    return (np.cumsum(is_first) - 1)[first][labels]


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The first row that has each code 0, 1, ...; n for one that no row has."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first
