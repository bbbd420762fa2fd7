"""Strata: the parts of a population within which the clusters were drawn apart."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kcmc_jax.inference.intervals import safe_norm


class Deviations(NamedTuple):
    """The clusters' terms in an error, each taken about its stratum's mean."""

    size: np.ndarray  # with Bessel's correction for its stratum
    clusters: np.ndarray  # how many clusters have that term
    bessel: np.ndarray  # the factor that its square was given

    @property
    def standard_error(self) -> float:
        return float(safe_norm(self.size * np.sqrt(self.clusters)))

    @property
    def skewness(self) -> float:
        return float(self.clusters @ self._relative**3)

    def degrees_of_freedom(self, most: float) -> float:
        """Satterthwaite's, which on normal terms of one size is about the design's `most`."""
        variance = (self.clusters * self.bessel) @ self._relative**4 - 1 / most
        return float(2 / max(variance, 2 / most))

    @property
    def _relative(self) -> np.ndarray:
        return self.size / (self.standard_error or 1.0)


@dataclass(frozen=True, eq=False)
class Strata:
    """Each row's stratum, and how many clusters were drawn in each.

    A cluster that has no row in use still counts, with a sum of 0, since another sample could have
    lost another. A stratum with one cluster has no mean to compare it with, so that cluster is
    compared with the mean of all, which errs wide.
    """

    of_row: np.ndarray
    sizes: np.ndarray

    @property
    def degrees_of_freedom(self) -> float:
        """The clusters less the strata."""
        return float(self.sizes.sum() - len(self.sizes))

    @property
    def lonely(self) -> np.ndarray:
        """Which strata have a single cluster."""
        return self.sizes == 1

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, of_row=self.of_row[rows])

    def deviations(self, sums: np.ndarray, first: np.ndarray, count: np.ndarray) -> Deviations:
        """Those of the clusters in use, and then one for the other clusters of each stratum.

        Each of the `sums` begins at the row `first`, and is that of `count` identical clusters.
        """
        stratum = self.of_row[first]
        width = len(self.sizes)
        means = np.where(self.lonely, 0.0, np.bincount(stratum, sums, width) / self.sizes)
        unused = np.maximum(self.sizes - np.bincount(stratum, count, width), 0)
        bessel = self.sizes / np.maximum(self.sizes - 1, 1)
        bessel = np.r_[bessel[stratum], bessel]
        size = np.r_[sums / count - means[stratum], -means] * np.sqrt(bessel)
        return Deviations(size, np.r_[count, unused], bessel)
