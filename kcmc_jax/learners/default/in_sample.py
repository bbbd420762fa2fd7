"""The default learner's terms, fitted on all rows to scores that are already out of fold."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kcmc_jax.intake import SampleDesign
from kcmc_jax.learners.default.inputs import InputMap
from kcmc_jax.learners.default.ridge import Ridge, fit_coefficients
from kcmc_jax.learners.default.selection import linear_terms, select_terms
from kcmc_jax.learners.default.smoother import Smoother
from kcmc_jax.learners.default.stack import subsamples
from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.default.terms import Term, Variable

# The intervals' spline has at least this many bends, whatever was selected.
_LEAST_BENDS = 4
_UNDERSMOOTHING = 10.0


@dataclass(frozen=True, kw_only=True)
class ScoreRegression:
    """The mean of some scores, as a function of encoded covariates."""

    input_map: InputMap
    model: Ridge
    coefficients: np.ndarray
    center: float
    scale: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        inputs = self.input_map(x)
        design = np.hstack([term(inputs) for term in self.model.terms])
        return self.center + self.scale * design @ self.coefficients


@dataclass(frozen=True)
class ScoreLearner:
    """Regressions on the encoded covariates `x`."""

    design: SampleDesign
    x: np.ndarray
    seed: int

    @cached_property
    def input_map(self) -> InputMap:
        return InputMap.fit(self.x)

    @property
    def indicators(self) -> list[int]:
        """The columns of `x` that have at most two values."""
        return np.flatnonzero(self.input_map.binary[: self.x.shape[1]]).tolist()

    def fit(self, scores: np.ndarray) -> ScoreRegression:
        design = self.design
        center = design.mean(scores)
        scale = design.standard_error(scores) * np.sqrt(design.effective_units()) or 1.0
        task = Task(
            inputs=self.input_map(self.x),
            target=(scores - center) / scale,
            binary=False,
            weight=design.weight,
            cluster=design.cluster,
            arm=np.zeros(len(design), int),
            arm_count=1,
            offset=np.zeros(len(design)),
        )
        selection, training = map(task.take, subsamples(task, self.seed))
        model = select_terms(selection, self.input_map)[1].model
        beta = fit_coefficients(training, model.design(training), model.penalty(training))
        return ScoreRegression(
            input_map=self.input_map, model=model, coefficients=beta, center=center, scale=scale
        )

    def smoother(
        self, scores: np.ndarray, sides: list[np.ndarray], guide: ScoreRegression
    ) -> Smoother:
        """A fit of both bounds' scores (2, n) that has pointwise intervals.

        Shrinkage and selection would bias those. So a line and a few bends have no penalty, and
        the terms of the `guide` have a part of theirs.
        """
        input_map = self.input_map
        inputs = input_map(self.x)
        free = [Term.intercept(len(inputs)), *linear_terms(inputs, input_map)]
        for column in np.flatnonzero(~input_map.binary & ~input_map.skewed):
            variable = Variable.of_input(inputs, int(column))
            if variable.is_graded:
                spline = partial(variable.spline, columns=_LEAST_BENDS)
                free.append(Term.make("bends", spline, inputs, variable))
        keys = {term.key for term in free}
        penalties = guide.model.dispersion / guide.model.variances / _UNDERSMOOTHING
        penalized = [(term, 0.0) for term in free]
        penalized += [
            x for x in zip(guide.model.terms, penalties, strict=True) if x[0].key not in keys
        ]
        return Smoother.fit(self.design, self.x, input_map, penalized, scores, sides)
