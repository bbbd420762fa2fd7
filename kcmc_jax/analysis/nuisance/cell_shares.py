"""Chances that huge counts give outright.

The learners see a few copies of each row, while the standard errors are those of all the people.
A fit's error could then outweigh them. So where a cell of equal covariates holds enough people, its
own shares take the fit's place, and the estimate there is the stratified one.
"""

from dataclasses import replace

import numpy as np

from kcmc_jax.intake import Data
from kcmc_jax.learners import CrossFit
from kcmc_jax.learners.groups import equal_rows

_FEWEST_PEOPLE = 10  # of each arm in a cell


def with_arm_shares(data: Data, fit: CrossFit) -> CrossFit:
    """A fit of each arm's chance, with the cells' own shares."""
    if data.design.rows_per_unit == 1:
        return fit
    taken = data.arm[:, None] == np.arange(data.arm_count)
    return _with_shares(data, fit, taken, np.ones_like(taken))


def with_response_shares(data: Data, fit: CrossFit, observed: np.ndarray) -> CrossFit:
    """A fit of the chance of an observed outcome in each arm, with the cells' own shares."""
    if data.design.rows_per_unit == 1:
        return fit
    taken = data.arm[:, None] == np.arange(data.arm_count)
    return _with_shares(data, fit, taken & observed[:, None], taken)


def _with_shares(data: Data, fit: CrossFit, hits: np.ndarray, trials: np.ndarray) -> CrossFit:
    assert data.design.count is not None
    cell = equal_rows(data.covariates.T)

    def totals(marks: np.ndarray, amount: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(cell, amount * column)[cell] for column in marks.T])

    is_full = (totals(hits, data.design.count) >= _FEWEST_PEOPLE).all(axis=1, keepdims=True)
    shares = totals(hits, data.weight) / np.where(is_full, totals(trials, data.weight), 1)
    return replace(fit, means=[np.where(is_full, shares, each) for each in fit.means])
