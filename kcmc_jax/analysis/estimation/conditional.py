"""Conditional bounds: regressions of the two bounds' scores on some covariates.

Under a box the mean of an augmented score at x is a valid bound at x. The midpoint and the half
width are fitted in place of the two sides, so that a half width of at least 0 keeps them in order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimation.estimates import effective_units
from kcmc_jax.analysis.nuisance.learner.inputs import Inputs
from kcmc_jax.analysis.nuisance.learner.ridge import Ridge, fit_coefficients, gram
from kcmc_jax.analysis.nuisance.learner.selection import linear_terms, select_terms
from kcmc_jax.analysis.nuisance.learner.stack import subsamples
from kcmc_jax.analysis.nuisance.learner.task import Task
from kcmc_jax.analysis.nuisance.learner.terms import Term, Variable
from kcmc_jax.inference.intervals import interval

# The intervals' spline has at least this many bends, whatever was selected.
_LEAST_BENDS = 4
_UNDERSMOOTHING = 10.0
_MOST_LEVERAGE = 0.9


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
    """The bounds as functions of encoded covariates."""

    inputs: Inputs
    middle: ScoreRegression
    half_width: ScoreRegression

    @classmethod
    def fit(
        cls, data: Data, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, seed: int
    ) -> Self:
        inputs = Inputs.fit(x)
        middle, half_width = (
            ScoreRegression.fit(data, inputs(x), inputs, scores, seed)
            for scores in ((upper + lower) / 2, (upper - lower) / 2)
        )
        return cls(inputs=inputs, middle=middle, half_width=half_width)

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.inputs(x)
        middle, half_width = self.middle(values), np.maximum(self.half_width(values), 0)
        return middle - half_width, middle + half_width

    def interval_end(
        self, data: Data, x: np.ndarray, scores: np.ndarray, sign: int, confidence: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The outer end of one side's pointwise interval, along a single covariate.

        Shrinkage and selection would bias it, so it is undersmoothed: a line and a few bends have
        no penalty, and the midpoint's terms have a tenth of theirs. Its errors are the clustered
        sandwich, with each residual raised for its leverage (HC3).
        """
        values = self.inputs(x)
        blocks, penalties = zip(*self._undersmoothed(values), strict=True)
        design = np.hstack([block(values) for block in blocks])
        penalty = np.repeat(penalties, [block.width for block in blocks])
        sizes, axes = np.linalg.eigh(gram(design, data.weight) + np.diag(penalty))
        whiten = axes[:, sizes > 1e-10 * sizes[-1]] / np.sqrt(sizes[sizes > 1e-10 * sizes[-1]])
        design = design @ whiten
        beta = (data.weight * scores) @ design
        leverage = np.minimum(data.weight * (design**2).sum(axis=1), _MOST_LEVERAGE)
        pulls = design * (data.weight * (scores - design @ beta) / (1 - leverage))[:, None]
        sums = np.column_stack([np.bincount(data.cluster, column) for column in pulls.T])
        root = np.linalg.qr(sums, mode="r") * np.sqrt(len(sums) / max(len(sums) - 1, 1))
        # Each stretch of the curve rests on its share of the units.
        freedom = max(min(effective_units(data, data.subgroup) - 1, len(data) / len(beta)), 1)

        def end(x: np.ndarray) -> np.ndarray:
            rows = np.hstack([block(self.inputs(x)) for block in blocks]) @ whiten
            ends = interval(
                rows @ beta, np.hypot.reduce(rows @ root.T, axis=1, initial=0), confidence, freedom
            )
            return ends[0] if sign == 1 else ends[1]

        return end

    def _undersmoothed(self, values: np.ndarray) -> list[tuple[Term, float]]:
        """The terms of the intervals' fit, with their penalties."""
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
