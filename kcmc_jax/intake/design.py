"""How the rows were sampled, and the uncertainty that this gives to a mean over them.

Every standard error of an analysis comes from here. An *influence function* has one entry a row,
carries no sampling weight, and has a weighted mean that is about the error of an estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kcmc_jax.inference import intervals
from kcmc_jax.inference.clusters import unit_sums
from kcmc_jax.intake.strata import Deviations, Strata


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """The rows' sampling weights, and the clusters, which are independent within any strata."""

    weight: np.ndarray  # positive, with mean 1
    cluster: np.ndarray  # 0, 1, ... in order of appearance; each row its own without clusters
    strata: Strata | None = None
    count: np.ndarray | None = None  # the people that a row stands for, who are in its weight too

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def cluster_count(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def has_clusters(self) -> bool:
        return self.cluster_count < len(self)

    def take(self, rows: np.ndarray) -> "SampleDesign":
        """The design of some of the rows, given as a mask or as positions."""
        weight = self.weight[rows]
        return SampleDesign(
            weight / weight.mean(),
            by_appearance(self.cluster[rows]),
            None if self.strata is None else self.strata.take(rows),
            None if self.count is None else self.count[rows],
        )

    def unweighted(self) -> "SampleDesign":
        """The design for terms that carry their sampling weights already."""
        return replace(self, weight=np.ones(len(self)))

    def for_fitting(self) -> "SampleDesign":
        """The weights and clusters alone, so that strata change no fit and no estimate."""
        return SampleDesign(self.weight, self.cluster)

    def people(self, rows: np.ndarray | None = None) -> int:
        """How many people all the rows, or the marked ones, stand for."""
        marked = np.ones(len(self), bool) if rows is None else rows
        return round(np.count_nonzero(marked) if self.count is None else self.count[marked].sum())

    @property
    def rows_per_unit(self) -> float:
        """It is below 1 only where rows stand for many independent people."""
        return 1.0 if self.count is None or self.has_clusters else len(self) / self.people()

    def mean(self, values: np.ndarray) -> float:
        return float(self.weight @ values) / len(self)

    def standard_error(self, influence: np.ndarray) -> float:
        if (deviations := self._deviations(influence)) is not None:
            return deviations.standard_error
        return float(intervals.standard_error(influence, self._mass, self._units, unbiased=True))

    def degrees_of_freedom(self, influence: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom for it, at most the clusters less the strata."""
        if (deviations := self._deviations(influence)) is not None:
            return deviations.degrees_of_freedom(self._strata.degrees_of_freedom)
        return float(intervals.degrees_of_freedom(influence, self._mass, self._units))

    def skewness(self, influence: np.ndarray) -> float:
        """The skewness of the estimate's error."""
        if (deviations := self._deviations(influence)) is not None:
            return deviations.skewness
        return float(intervals.skewness_of_mean(influence, self._mass, self._units))

    def cluster_errors(self, influence: np.ndarray) -> np.ndarray:
        """Each cluster's term in the estimate's error, padded with zeros to n entries."""
        if (deviations := self._deviations(influence)) is None:
            return unit_sums(self._mass * influence, self.cluster)
        errors = (deviations.size * np.sqrt(deviations.clusters))[: self.cluster_count]
        return np.r_[errors, np.zeros(len(self) - len(errors))]

    def cluster_sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.cluster, terms)

    def effective_units(self, factor: np.ndarray | float = 1.0) -> float:
        """Kish's effective number of clusters, when each row's weight is multiplied by `factor`.

        A cluster that holds much of the weight pulls the estimate toward itself, so its own
        deviation understates it, and Satterthwaite's degrees of freedom alone would miss it.
        """
        if not self.has_clusters:
            return self.effective_people(self.weight * factor)
        return intervals.effective_size(self.cluster_sums(self.weight * factor))

    def effective_people(self, weights: np.ndarray) -> float:
        """Kish's effective number of people, under weights that hold the sampling weights."""
        if self.count is None:
            return intervals.effective_size(weights)
        relative = weights / weights.max()
        return float(relative.sum() ** 2 / (relative @ (relative / self.count)))

    def count_units(self, rows: np.ndarray) -> int:
        """The number of clusters that hold one of the marked rows."""
        return int(np.count_nonzero(np.bincount(self.cluster[rows])))

    def _deviations(self, influence: np.ndarray) -> Deviations | None:
        """None for clusters that were all drawn alike, which the core's formulas cover."""
        if self.strata is None and self.rows_per_unit == 1:
            return None
        sums = self.cluster_sums(self._mass * (influence - self._mass @ influence))
        count = np.ones(len(sums)) if self.count is None or self.has_clusters else self.count
        return self._strata.deviations(sums, self._first_rows, count)

    @cached_property
    def _strata(self) -> Strata:
        return self.strata or Strata(np.zeros(len(self), int), np.array([self.people()]))

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return first_rows(self.cluster)

    @property
    def _mass(self) -> np.ndarray:
        return self.weight / len(self)

    @property
    def _units(self) -> np.ndarray | None:
        return self.cluster if self.has_clusters else None


def by_appearance(labels: np.ndarray) -> np.ndarray:
    """Number labels in the order they first appear, so that renaming them changes nothing."""
    if labels.dtype.kind != "i" or not 0 <= labels.min() <= labels.max() < 2 * len(labels):
        labels = np.unique(labels, return_inverse=True)[1]
    first = first_rows(labels)
    is_first = np.zeros(len(labels) + 1, bool)
    is_first[first] = True
    return (np.cumsum(is_first) - 1)[first][labels]


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The first row that has each code 0, 1, ...; n for one that no row has."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first
