"""How the rows were sampled, and the uncertainty that this gives to a mean over them.

Every standard error of an analysis comes from here. An *influence function* has one entry a row,
carries no sampling weight, and has a weighted mean that is about the error of an estimate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kcmc_jax.inference import intervals
from kcmc_jax.inference.clusters import unit_sums


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """The rows' sampling weights, and the clusters, which are independent of each other."""

    weight: np.ndarray  # positive, with mean 1
    cluster: np.ndarray  # 0, 1, ... in order of appearance; each row its own without clusters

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
        return SampleDesign(weight / weight.mean(), by_appearance(self.cluster[rows]))

    def unweighted(self) -> "SampleDesign":
        """The design for terms that carry their sampling weights already."""
        return SampleDesign(np.ones(len(self)), self.cluster)

    def mean(self, values: np.ndarray) -> float:
        return float(self.weight @ values) / len(self)

    def standard_error(self, influence: np.ndarray) -> float:
        return float(intervals.standard_error(influence, self._mass, self._units, unbiased=True))

    def degrees_of_freedom(self, influence: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom for that standard error."""
        return float(intervals.degrees_of_freedom(influence, self._mass, self._units))

    def skewness(self, influence: np.ndarray) -> float:
        """The skewness of the estimate's error."""
        return float(intervals.skewness_of_mean(influence, self._mass, self._units))

    def cluster_errors(self, influence: np.ndarray) -> np.ndarray:
        """Each cluster's term in the estimate's error, padded with zeros to n entries."""
        return unit_sums(self._mass * influence, self.cluster)

    def cluster_sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.cluster, terms)

    def effective_units(self, factor: np.ndarray | float = 1.0) -> float:
        """Kish's effective number of clusters, when each row's weight is multiplied by `factor`.

        A cluster that holds much of the weight pulls the estimate toward itself, so its own
        deviation understates it, and Satterthwaite's degrees of freedom alone would miss it.
        """
        return intervals.effective_size(self.cluster_sums(self.weight * factor))

    def count_units(self, rows: np.ndarray) -> int:
        """The number of clusters that hold one of the marked rows."""
        return int(np.count_nonzero(np.bincount(self.cluster[rows])))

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
