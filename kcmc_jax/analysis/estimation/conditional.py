"""Conditional bounds: regressions of the two bounds' scores on some covariates.

Under a box the mean of an augmented score at x is a valid bound at x. The midpoint and the half
width are fitted in place of the two sides, so that a half width of at least 0 keeps them in order.
"""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimation.estimates import effective_units
from kcmc_jax.analysis.estimation.smoother import Smoother
from kcmc_jax.analysis.nuisance.learner.inputs import Inputs
from kcmc_jax.analysis.nuisance.learner.ridge import Ridge, fit_coefficients
from kcmc_jax.analysis.nuisance.learner.selection import linear_terms, select_terms
from kcmc_jax.analysis.nuisance.learner.stack import subsamples
from kcmc_jax.analysis.nuisance.learner.task import Task
from kcmc_jax.analysis.nuisance.learner.terms import Term, Variable

# The intervals' spline has at least this many bends, whatever was selected.
_LEAST_BENDS = 4
_UNDERSMOOTHING = 10.0
# With fewer independent rows or clusters on one side of the policy, nothing is concluded.
FEWEST_UNITS = 10


@dataclass(frozen=True, kw_only=True)
class ScoreRegression:
    """A fit of the default learner's terms to scores, on all rows."""

    model: Ridge
    coefficients: np.ndarray
    center: float
    scale: float

    @classmethod
    def fit(
        cls, data: Data, values: np.ndarray, inputs: Inputs, scores: np.ndarray, seed: int
    ) -> Self:
        center = data.mean(scores)
        scale = data.standard_error(scores) * np.sqrt(effective_units(data, data.subgroup)) or 1.0
        zeros = np.zeros(len(data), int)
        task = Task(
            inputs=values,
            target=(scores - center) / scale,
            binary=False,
            weight=data.weight,
            cluster=data.cluster,
            arm=zeros,
            arm_count=1,
            offset=0.0 * zeros,
        )
        selection, training = map(task.take, subsamples(task, seed))
        model = select_terms(selection, inputs)[1].model
        beta = fit_coefficients(training, model.design(training), model.penalty(training))
        return cls(model=model, coefficients=beta, center=center, scale=scale)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        design = np.hstack([term(values) for term in self.model.terms])
        return self.center + self.scale * design @ self.coefficients


@dataclass(frozen=True, kw_only=True)
class ConditionalFit:
    """The bounds as functions of encoded covariates. A pickle holds the fields, and fits anew."""

    data: Data
    x: np.ndarray
    scores: np.ndarray  # (2, n) of the lower bound and of the upper
    sides: list[np.ndarray]  # the rows whose outcomes each sign of the policy rests on
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.fit(self.x)

    @cached_property
    def middle(self) -> ScoreRegression:
        return self._regress(self.scores.mean(axis=0))

    @cached_property
    def half_width(self) -> ScoreRegression:
        return self._regress((self.scores[1] - self.scores[0]) / 2)

    @cached_property
    def smoother(self) -> Smoother:
        values = self.inputs(self.x)
        return Smoother.fit(self.data, values, self._undersmoothed(values), self.scores, self.sides)

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.inputs(x)
        middle, half_width = self.middle(values), np.maximum(self.half_width(values), 0)
        return middle - half_width, middle + half_width

    def in_sparse_category(self, x: np.ndarray) -> np.ndarray:
        """Which rows have a category in which some side of the policy has few independent units."""
        sparse = np.zeros(len(x), bool)
        for column, value in self._sparse_categories:
            sparse |= np.isclose(x[:, column], value)
        return sparse

    @cached_property
    def _sparse_categories(self) -> list[tuple[int, float]]:
        return [
            (column, value)
            for column in np.flatnonzero(self.inputs.binary[: self.x.shape[1]]).tolist()
            for value in np.unique(self.x[:, column])
            if any(
                len(np.unique(self.data.cluster[rows & (self.x[:, column] == value)]))
                < FEWEST_UNITS
                for rows in self.sides
            )
        ]

    def _regress(self, scores: np.ndarray) -> ScoreRegression:
        return ScoreRegression.fit(self.data, self.inputs(self.x), self.inputs, scores, self.seed)

    def _undersmoothed(self, values: np.ndarray) -> list[tuple[Term, float]]:
        """The terms of the intervals' fit, with their penalties.

        Shrinkage and selection would bias the intervals. So a line and a few bends have no penalty,
        and the midpoint's terms have a part of theirs.
        """
        free = [Term.intercept(len(values)), *linear_terms(values, self.inputs)]
        for column in np.flatnonzero(~self.inputs.binary & ~self.inputs.skewed):
            if (variable := Variable.of_input(values, int(column))).is_graded:
                spline = partial(variable.spline, columns=_LEAST_BENDS)
                free.append(Term.make("bends", spline, values, variable))
        model, keys = self.middle.model, {term.key for term in free}
        selected = zip(
            model.terms, model.dispersion / model.variances / _UNDERSMOOTHING, strict=True
        )
        return [(term, 0.0) for term in free] + [x for x in selected if x[0].key not in keys]
