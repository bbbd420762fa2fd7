"""Compiling the solves ahead of time, on a core that the nuisance fits leave idle."""

from collections.abc import Callable, Hashable

import numpy as np

from kcmc_jax.analysis.estimation.basis import SELECTION_GAMMA, SELECTION_ROWS, Basis
from kcmc_jax.analysis.estimation.dual_fit import (
    GroupedProblem,
    evaluate_rows,
    fit_out_of_fold,
    limits_of,
)
from kcmc_jax.analysis.estimation.padding import padded_rows
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.solvers import Newton
from kcmc_jax.support.normal import even_draws

_REHEARSED: set[Hashable] = set()


def rehearsals(sample: Sample, basis: Basis, folds: int) -> list[Callable[[], object]]:
    """Steps on a made-up problem of the shape that will size this basis; none if it has had them.

    On a small table the bounds have that shape too.
    """
    used = np.count_nonzero((basis.group >= 0) & (sample.design.weight > 0))
    rows = padded_rows(min(int(used), SELECTION_ROWS))
    model = sample.data.default_model(SELECTION_GAMMA)
    is_binary = sample.outcome.is_binary
    if (shape := (rows, folds, type(model), is_binary)) in _REHEARSED:
        return []
    _REHEARSED.add(shape)
    problem = _made_up(even_draws(rows).round() if is_binary else even_draws(rows))
    zeros = np.zeros(rows)
    return [
        lambda: fit_out_of_fold(problem, model, Newton(), np.arange(rows) % folds),
        lambda: evaluate_rows(problem, model, zeros, zeros, zeros),
        lambda: limits_of(model, problem.logging_prob),
    ]


def _made_up(outcome: np.ndarray) -> GroupedProblem:
    ones = np.ones(len(outcome))
    return GroupedProblem(
        outcome=outcome,
        logging_prob=ones / 2,
        target=ones,
        weight=ones,
        group=np.zeros(len(outcome), int),
        features=[],
        widths=np.zeros(1, int),
        anchor=np.zeros(len(outcome)),
    )
