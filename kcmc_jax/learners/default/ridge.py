"""Ridge regression, linear or logistic, with one penalty a term, tuned by marginal likelihood.

Each term's coefficients have a normal prior of their own variance. MacKay's (1992) fixed point
finds the variances, and sends those of useless terms to 0. No rows are held out for it, so it
is the same for every split of the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.default.terms import Term
from kcmc_jax.support.least_squares import weighted_gram

# Prior variances of a term's contribution, to a standardised outcome or to log odds. The largest is
# that of the intercept, and keeps a logistic fit finite where the arms separate.
FIRST_VARIANCE = 0.1
MOST_VARIANCE = 100.0
_LEAST_DISPERSION = 1e-6
# A term with fewer effective parameters than this is dropped.
_LEAST_PARAMETERS = 0.05
_MOST_STEPS = 100
# Newton's decrement, in log likelihood: where it stops, and the least fall that keeps a Hessian.
_LEAST_DECREMENT = 1e-4
_SLOWEST_FALL = 0.1
_MOST_REWEIGHTINGS = 4
_MOST_UPDATES = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class Ridge:
    """Terms with their prior variances. The first is the intercept."""

    terms: tuple[Term, ...]
    variances: np.ndarray
    dispersion: float = 1.0  # the noise's variance, times the design effect of clusters and weights

    @property
    def inputs_used(self) -> list[int]:
        """The inputs that have a term of their own, or a share in a narrow one."""
        sources = {variable.source for term in self.terms for variable in term.variables}
        return sorted(source for source in sources if isinstance(source, int))

    def adding(self, terms: Sequence[Term], variances: Sequence[float]) -> Self:
        return replace(
            self, terms=(*self.terms, *terms), variances=np.r_[self.variances, variances]
        )

    def without_samples(self) -> Self:
        return replace(self, terms=tuple(term.without_sample() for term in self.terms))

    def owners(self, task: Task) -> np.ndarray:
        """For each column of the design, the position of its term."""
        widths = [term.width * (task.arm_count - 1 if term.by_arm else 1) for term in self.terms]
        return np.repeat(np.arange(len(widths)), widths)

    def design(self, task: Task) -> np.ndarray:
        return np.hstack([expand(term, term(task.inputs), task) for term in self.terms])

    def penalty(self, task: Task) -> np.ndarray:
        return self.dispersion / self.variances[self.owners(task)]

    def predict(self, task: Task, coefficients: np.ndarray) -> np.ndarray:
        """The predictor (n, K) under every arm."""
        predictor = np.tile(task.offset[:, None], task.arm_count)
        owners = self.owners(task)
        for position, term in enumerate(self.terms):
            slopes = coefficients[owners == position].reshape(term.width, -1)
            predictor += term(task.inputs) @ (slopes @ task.contrasts.T if term.by_arm else slopes)
        return predictor


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """A tuned fit to all rows of a task, in the normal approximation."""

    model: Ridge
    design: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    slope: np.ndarray  # as `Task.derivatives` gives them, over the dispersion
    curvature: np.ndarray

    def parameters(self, task: Task) -> float:
        """The effective number of parameters."""
        prior = self.model.variances[self.model.owners(task)]
        return float(np.sum(1 - np.diag(self.covariance) / prior))


def expand(term: Term, block: np.ndarray, task: Task) -> np.ndarray:
    """A term's columns of the design."""
    if not term.by_arm:
        return block
    return (block[:, :, None] * task.contrasts[task.arm][:, None, :]).reshape(len(block), -1)


def fit_coefficients(
    task: Task,
    design: np.ndarray,
    penalty: np.ndarray,
    start: np.ndarray | None = None,
    hessian: np.ndarray | None = None,
) -> np.ndarray:
    """Minimise the penalised loss by Newton's method, which for a linear fit is one step.

    A Hessian costs as much as many steps, so it is kept for as long as they shrink quickly. The
    first may be given: that of the loss alone, at or near `start`.
    """

    def objective(predictor: np.ndarray, beta: np.ndarray) -> float:
        return task.weight @ task.losses(predictor) + penalty @ beta**2 / 2

    beta = np.zeros(len(penalty)) if start is None else start
    predictor = task.offset + design @ beta
    factor = None if hessian is None else _factor(hessian, penalty)
    last_decrement = before = np.inf
    for _ in range(_MOST_STEPS):
        slope, curvature = task.derivatives(predictor)
        gradient = slope @ design - penalty * beta
        step = None if factor is None else cho_solve(factor, gradient, check_finite=False)
        if step is None or step @ gradient > _SLOWEST_FALL * last_decrement:
            factor = _factor(weighted_gram(design, curvature), penalty)
            step = cho_solve(factor, gradient, check_finite=False)
        if (last_decrement := step @ gradient) < _LEAST_DECREMENT or not task.binary:
            return beta + step
        move = design @ step
        before = objective(predictor, beta) if np.isinf(before) else before
        while (after := objective(predictor + move, beta + step)) > before:
            step, move = step / 2, move / 2
        beta, predictor, before = beta + step, predictor + move, after
    return beta


def tune(model: Ridge, task: Task, design: np.ndarray, start: np.ndarray | None) -> Posterior:
    """Tune the variances, from those of `model`, and drop the terms that are of no use."""
    beta = fit_coefficients(task, design, model.penalty(task), start)
    for _ in range(_MOST_REWEIGHTINGS if task.binary else 2):
        before = model
        slope, curvature = task.derivatives(task.offset + design @ beta)
        hessian = weighted_gram(design, curvature)
        model, kept = _update_variances(model, task, design, beta, slope, hessian)
        hessian = hessian[np.ix_(kept, kept)]
        design = design if kept.all() else design.compress(kept, axis=1)
        beta = fit_coefficients(task, design, model.penalty(task), beta[kept], hessian)
        if kept.all() and np.abs(np.log(model.variances / before.variances)).max() < 0.5:
            break
    slope, curvature = task.derivatives(task.offset + design @ beta)
    covariance = _inverse(weighted_gram(design, curvature) + np.diag(model.penalty(task)))
    return Posterior(
        model=model,
        design=design,
        coefficients=beta,
        covariance=model.dispersion * covariance,
        slope=slope / model.dispersion,
        curvature=curvature / model.dispersion,
    )


def _update_variances(
    model: Ridge,
    task: Task,
    design: np.ndarray,
    beta: np.ndarray,
    slope: np.ndarray,
    hessian: np.ndarray,
) -> tuple[Ridge, np.ndarray]:
    """MacKay's updates on the quadratic model of the loss at `beta`, and the columns kept."""
    gradient = slope @ design
    owners = model.owners(task)
    effect = _design_effect(task, design, slope)
    rows = task.weight.sum()
    squares = slope @ (slope / task.weight)
    moments = gradient + hessian @ beta
    variances = model.variances.copy()
    dispersion = model.dispersion
    alive = np.ones(len(variances), bool)
    for _ in range(_MOST_UPDATES):
        kept = alive[owners]
        penalty = dispersion / variances[owners[kept]]
        inner = hessian[np.ix_(kept, kept)]
        inverse = _inverse(inner + np.diag(penalty))
        fitted = np.zeros(len(beta))
        fitted[kept] = inverse @ moments[kept]
        parameters = np.bincount(owners[kept], 1 - penalty * np.diag(inverse), len(variances))
        updated = np.bincount(owners, fitted**2) / np.maximum(parameters, 1e-12)
        updated = np.r_[MOST_VARIANCE, np.clip(updated[1:], 1e-12, MOST_VARIANCE)]
        move = fitted - beta
        left = squares - 2 * move @ gradient + move @ hessian @ move
        noise = 1 if task.binary else left / max(rows - effect * parameters.sum(), rows / 20)
        alive[1:] &= (parameters[1:] > _LEAST_PARAMETERS) | (updated[1:] > variances[1:])
        change = np.abs(np.log(np.r_[updated / variances][alive])).max()
        variances = updated
        dispersion = max(effect * noise, _LEAST_DISPERSION)
        if change < 0.1:
            break
    terms = tuple(term for term, keep in zip(model.terms, alive, strict=True) if keep)
    return Ridge(terms=terms, variances=variances[alive], dispersion=dispersion), alive[owners]


def _design_effect(task: Task, design: np.ndarray, slope: np.ndarray) -> float:
    """How many rows carry the information of one, as when they are repeated within clusters."""
    scores = design * slope[:, None]
    independent = (scores**2).T @ (1 / task.weight)
    return max(float(np.median(task.unit_variance(scores) / (independent + 1e-300))), 1.0)


def _factor(hessian: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, bool]:
    return cho_factor(hessian + np.diag(penalty), check_finite=False)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    upper = np.triu(lapack.dpotri(cho_factor(matrix, check_finite=False)[0])[0])
    return upper + np.triu(upper, 1).T
