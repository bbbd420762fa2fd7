"""What a learner is to fit, and the loss that it is measured by."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import csr_array
from scipy.special import expit

_MOST_LOG_RATE = 100.0  # far beyond any fit, and far short of an overflow in a trial step


@dataclass(frozen=True, kw_only=True)
class Task:
    """A regression of `target`: linear, logistic if it is `binary`, or Poisson by `exposure`.

    A *predictor* is a fit on the scale of the link: the mean itself, the log odds or the log rate.
    """

    inputs: np.ndarray  # (n, m)
    target: np.ndarray
    binary: bool
    weight: np.ndarray
    cluster: np.ndarray
    arm: np.ndarray  # the regression has a shared surface, and a shrunk departure for each arm
    arm_count: int
    offset: np.ndarray  # a known part of the predictor
    exposure: np.ndarray | None = None  # positive; the target is then `binary` too, as a count

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def contrasts(self) -> np.ndarray:
        """(K, K − 1) a coding of the arms that treats them all alike."""
        return helmert(self.arm_count).T

    def take(self, rows: Any) -> Self:
        arrays = ("inputs", "target", "weight", "cluster", "arm", "offset")
        exposure = None if self.exposure is None else self.exposure[rows]
        return replace(self, exposure=exposure, **{x: getattr(self, x)[rows] for x in arrays})

    def at_arm(self, by_arm: np.ndarray) -> np.ndarray:
        return by_arm[np.arange(len(self)), self.arm]

    def losses(self, predictor: np.ndarray) -> np.ndarray:
        """Each row's log loss or squared error."""
        if self.exposure is not None:
            return self._counts(predictor) - self.target * (predictor + np.log(self.exposure))
        if self.binary:
            return np.logaddexp(0, predictor) - self.target * predictor
        return (self.target - predictor) ** 2

    def loss(self, predictor: np.ndarray) -> float:
        return float(np.average(self.losses(predictor), weights=self.weight))

    def derivatives(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weighted slope of the log likelihood, and minus its curvature."""
        if not self.binary:
            return self.weight * (self.target - predictor), self.weight
        if self.exposure is not None:
            counts = self._counts(predictor)
            return self.weight * (self.target - counts), self.weight * (counts + 1e-12)
        chance = expit(predictor)
        return self.weight * (self.target - chance), self.weight * (chance * (1 - chance) + 1e-12)

    def unit_variance(self, columns: np.ndarray) -> np.ndarray:
        """The variance of each column's sum, when clusters are independent."""
        sums = columns if self._members is None else self._members @ columns
        return np.einsum("nc,nc->c", sums, sums) - sums.sum(axis=0) ** 2 / len(sums)

    def _counts(self, predictor: np.ndarray) -> np.ndarray:
        return self.exposure * np.exp(np.minimum(predictor, _MOST_LOG_RATE))

    @cached_property
    def _members(self) -> Any:
        labels, codes = np.unique(self.cluster, return_inverse=True)
        if len(labels) == len(self):
            return None
        return csr_array((np.ones(len(self)), (codes, np.arange(len(self)))))
