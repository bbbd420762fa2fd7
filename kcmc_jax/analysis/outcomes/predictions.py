"""What is predicted of an outcome, from which its worst case at each x is fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# A step rises over this much of a probability, so that bounds stay continuous in the level.
_RAMP = 0.02


@dataclass(frozen=True)
class Predictions:
    """Each row's predicted outcome under each arm, in standard units."""

    mean: np.ndarray  # (n, K)
    spread: np.ndarray | None  # (n, K), the predicted absolute residual
    rate: np.ndarray | None  # (n, K), for an outcome with two values, the chance of the higher

    @property
    def width(self) -> int:
        """The number of `features`."""
        return 3 if self.spread is None else 2

    def features(self, rows: np.ndarray, arm: Any, quantile: float) -> np.ndarray:
        """Columns in which the outcome's `quantile` and its mirror image are nearly linear."""
        return np.column_stack(self._features((rows, arm), quantile))

    def at_arm(self, arm: np.ndarray, quantile: float) -> list[np.ndarray]:
        """The `features` of every row under its own arm, as columns."""
        return self._features((np.arange(len(arm)), arm), quantile)

    def steps(self, quantile: float) -> list[np.ndarray]:
        """Under every arm, the `features` that only an outcome with two values has."""
        return [] if self.rate is None else self._features((slice(None), slice(None)), quantile)[1:]

    def anchor(
        self, arm: np.ndarray, quantile: float, lower: np.ndarray, span: float
    ) -> np.ndarray:
        """Up to a constant, each row's `quantile` where `lower`, and elsewhere its mirror image.

        `span` is the distance between the values of an outcome that has two.
        """
        mean, *steps = self.at_arm(arm, quantile)
        return mean if self.rate is None else span * np.where(lower, steps[1], steps[0])

    def take(self, rows: np.ndarray) -> "Predictions":
        parts: list[Any] = [None if x is None else x[rows] for x in vars(self).values()]
        return Predictions(*parts)

    def combine(self, columns: slice, quantile: float, slopes: np.ndarray) -> np.ndarray:
        """On some columns, an intercept plus the `features`, with each row's own `slopes`."""
        features = self._features((slice(None), columns), quantile)
        return slopes[:, :1] + sum(slopes[:, [k]] * x for k, x in enumerate(features, start=1))

    def beside(self, other: "Predictions") -> "Predictions":
        """These columns, and then the other's."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        parts: list[Any] = [None if a is None else np.hstack([a, b]) for a, b in pairs]
        return Predictions(*parts)

    def _features(self, cells: tuple[Any, Any], quantile: float) -> list[np.ndarray]:
        if self.spread is not None:
            return [self.mean[cells], self.spread[cells]]
        rate = np.asarray(self.rate)[cells]
        # A quantile of an outcome with two values is a step in its rate.
        steps = [np.clip((rate - at) / _RAMP, -0.5, 0.5) for at in (quantile, 1 - quantile)]
        return [self.mean[cells], *steps]
