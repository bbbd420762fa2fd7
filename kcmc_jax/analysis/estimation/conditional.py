"""Conditional bounds: regressions of the two bounds' scores on some covariates.

Under a box the mean of an augmented score at x is a valid bound at x. The midpoint and the half
width are fitted in place of the two sides, so that a half width of at least 0 keeps them in order.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.intake import SampleDesign
from kcmc_jax.learners import ScoreLearner, ScoreRegression, Smoother

# With fewer independent rows or clusters on one side of the policy, nothing is concluded.
FEWEST_UNITS_A_SIDE = 10


@dataclass(frozen=True, kw_only=True)
class ConditionalFit:
    """The bounds as functions of encoded covariates. A pickle holds the fields, and fits anew."""

    design: SampleDesign
    x: np.ndarray
    scores: np.ndarray  # (2, n) of the lower bound and of the upper
    sides: list[np.ndarray]  # the rows whose outcomes each sign of the policy rests on
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def learner(self) -> ScoreLearner:
        return ScoreLearner(self.design, self.x, self.seed)

    @cached_property
    def middle(self) -> ScoreRegression:
        return self.learner.fit(self.scores.mean(axis=0))

    @cached_property
    def half_width(self) -> ScoreRegression:
        return self.learner.fit((self.scores[1] - self.scores[0]) / 2)

    @cached_property
    def smoother(self) -> Smoother:
        return self.learner.smoother(self.scores, self.sides, guide=self.middle)

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middle = self.middle(x)
        half_width = np.maximum(self.half_width(x), 0)
        return middle - half_width, middle + half_width

    def in_sparse_category(self, x: np.ndarray) -> np.ndarray:
        """Which rows have a category in which some side of the policy has few independent units."""
        sparse = np.zeros(len(x), bool)
        for column, value in self._sparse_categories:
            sparse |= np.isclose(x[:, column], value)
        return sparse

    @cached_property
    def _sparse_categories(self) -> list[tuple[int, float]]:
        found = []
        for column in self.learner.indicators:
            for value in np.unique(self.x[:, column]):
                inside = self.x[:, column] == value
                units = (self.design.count_units(rows & inside) for rows in self.sides)
                if any(count < FEWEST_UNITS_A_SIDE for count in units):
                    found.append((column, value))
        return found
