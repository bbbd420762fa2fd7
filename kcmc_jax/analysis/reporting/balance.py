"""Covariate balance: standardised mean differences under the estimand's own weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.reporting.layout import text_table
from kcmc_jax.analysis.reporting.pooling import mean_by_name
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.learners.normal_scores import marginal_density


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Balance:
    """Standardised mean differences, with one entry for each number and each category.

    An effect compares its two sides. The value of a policy compares the rows that follow it with
    the rows that it is for. The unit is the root of the two sides' mean variance before weighting.

    Attributes:
        covariates: the names, with a category as "name = category".
        raw: before weighting.
        fitted: weighted by the fitted or given propensity.
        balanced: with the weights that the estimate used; `fitted` again if nothing was balanced.
    """

    covariates: tuple[str, ...]
    raw: np.ndarray
    fitted: np.ndarray
    balanced: np.ndarray

    def to_pandas(self) -> Any:
        """Return one row a covariate, with the columns `raw`, `fitted` and `balanced`."""
        import pandas as pd

        return pd.DataFrame(self._columns(), pd.Index(self.covariates, name="covariate"))

    def __repr__(self) -> str:
        note = "Standardised mean differences. After weighting, under 0.1 in size is the usual aim."
        return "\n".join([*text_table(self._cells(), left=1), note])

    def _cells(self) -> list[list[str]]:
        columns = self._columns()
        rows = [
            [name, *(f"{round(x[k], 3) + 0.0:.3f}" for x in columns.values())]
            for k, name in enumerate(self.covariates)
        ]
        return [["covariate", *columns], *rows]

    def _columns(self) -> dict[str, np.ndarray]:
        return {"raw": self.raw, "fitted": self.fitted, "balanced": self.balanced}


def find_balance(curve: Curve) -> Balance:
    weighting = curve.nuisances.weighting
    raw, fitted, balanced = _differences(curve, [weighting.fitted.taken, weighting.mean_used])
    return Balance(covariates=_names(curve.data), raw=raw, fitted=fitted, balanced=balanced)


def pooled_balance(curves: Sequence[Curve]) -> Balance:
    """The mean differences over the imputations, of which there may be just one."""
    found = map(find_balance, curves)
    tables = [(x.covariates, np.column_stack([x.raw, x.fitted, x.balanced])) for x in found]
    names, means = mean_by_name(tables)
    raw, fitted, balanced = means.T
    return Balance(covariates=tuple(names), raw=raw, fitted=fitted, balanced=balanced)


def worst_imbalances(curve: Curve) -> tuple[float, float]:
    """The largest standardised difference under the fitted weights, and under those in use."""
    found = find_balance(curve)
    return np.abs(found.fitted).max(initial=0), np.abs(found.balanced).max(initial=0)


def _differences(curve: Curve, stages: list[np.ndarray]) -> list[np.ndarray]:
    """The standardised differences before weighting, and under each stage's probabilities."""
    population = curve.sample.population
    members = population.members
    rows = slice(None) if members.all() else members
    x = curve.data.covariates[rows]
    raw, *weighted = map(curve.outcome_weights, (_marginal(curve.data), *stages))
    # Overlap weights are weights too, which already remove much of the difference.
    weights = raw / np.where(members, population.weight, 1), *weighted
    sides = [_sides(curve, each)[:, rows] for each in weights]
    variance = np.mean(np.einsum("sn,nd,nd->sd", sides[0], x, x) - (sides[0] @ x) ** 2, axis=0)
    # A covariate that is constant on both sides is measured by its overall spread, which is 1.
    spread = np.sqrt(np.where(variance > 1e-12, variance, 1))
    return [(first - second) @ x / spread for first, second in sides]


def _sides(curve: Curve, weights: np.ndarray) -> np.ndarray:
    """The two distributions over the rows that ought to agree, of shape (2, n)."""
    sides = np.maximum([weights, -weights], 0)
    sides[~sides.any(axis=1)] = curve.data.weight * curve.estimand._population(curve.sample)
    return sides / sides.sum(axis=1, keepdims=True)


def _marginal(data: Data) -> np.ndarray:
    """The probability or density of each row's action, ignoring the covariates."""
    if isinstance(data, DiscreteData):
        return (np.bincount(data.action, data.weight) / len(data))[data.action]
    return np.maximum(marginal_density(data, data.off_spike), 1e-300)


def _names(data: Data) -> tuple[str, ...]:
    return tuple(name for each in data.encoder.covariates for name in each.column_names)
