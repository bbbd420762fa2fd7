"""Cross-fitting: predictions for each row from a fit that did not see it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.nuisance.folds import Folds

Predict = Callable[[Any, np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Task:
    """Learn `target` from `x` on the rows where it is `known`, and predict it on all rows."""

    x: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    known: np.ndarray
    folds: Folds

    def splits(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The training rows and the held-out rows of each fold."""
        held_out = (self.folds.of_row == k for k in range(self.folds.count))
        return [(np.flatnonzero(self.known & ~rows), np.flatnonzero(rows)) for rows in held_out]

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values[self.known], weights=self.weight[self.known]))

    def path(
        self, estimator: Any, predict: Predict, steps: Iterable[dict[str, Any]] = ({},)
    ) -> Iterator[np.ndarray]:
        """Out-of-fold predictions at each of a sequence of parameters, which may warm-start."""
        splits = self.splits()
        copies = [fresh_copy(estimator, self.folds.seed) for _ in splits]
        restore = np.argsort(np.concatenate([test for _, test in splits]))
        for parameters in steps:
            parts = []
            for copy, (train, test) in zip(copies, splits, strict=True):
                if parameters:
                    copy.set_params(**parameters)
                copy.fit(self.x[train], self.target[train], **weighting(copy, self.weight[train]))
                parts.append(predict(copy, self.x[test]))
            yield np.concatenate(parts)[restore]


def fresh_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy that takes its randomness from `seed`, unless it has a seed of its own."""
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    if hasattr(copy, "get_params"):
        unseeded = [
            name
            for name, value in copy.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        copy.set_params(**dict.fromkeys(unseeded, int(seed)))
    return copy


def weighting(estimator: Any, weight: np.ndarray) -> dict[str, np.ndarray]:
    """The argument that gives `fit` its sample weights; none if they are equal or not taken."""
    from sklearn.utils.validation import has_fit_parameter

    if np.ptp(weight) == 0:
        return {}
    prefix = ""
    while hasattr(estimator, "steps"):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    takes = has_fit_parameter(estimator, "sample_weight")
    return {f"{prefix}sample_weight": weight} if takes else {}
