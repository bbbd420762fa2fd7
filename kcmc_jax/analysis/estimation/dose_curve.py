"""The dose-response curve and its bounds, from local fits to the pseudo-outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimation.dose_support import DoseSupport, effective_units
from kcmc_jax.analysis.estimation.estimates import error_of_mean
from kcmc_jax.analysis.estimation.local_polynomial import LocalFit, LocalPolynomial
from kcmc_jax.analysis.estimation.pseudo_outcomes import PseudoOutcome, PseudoOutcomes
from kcmc_jax.inference.intervals import (
    degrees_of_freedom,
    standard_error,
)
from kcmc_jax.models import Model
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, parallel_map

_FEWEST_EVENTS = 10


@dataclass(frozen=True)
class Pointwise:
    """One curve as estimated, with one entry a dose, in the outcome's own unit."""

    value: np.ndarray
    standard_error: np.ndarray
    freedom: np.ndarray
    failure: str | None = None


@dataclass(frozen=True, kw_only=True)
class DoseCurve:
    """The estimate, each side at each level, and what they rest on."""

    doses: np.ndarray
    estimate: Pointwise
    sides: dict[int, list[Pointwise]]  # by sign, and then by level
    imbalance: Pointwise  # how far the covariates alone move the weighted fit
    units: np.ndarray  # the effective number at each dose
    sparse: np.ndarray
    bandwidth: float


def fit_curve(
    outcomes: PseudoOutcomes,
    doses: np.ndarray | None,
    models: Sequence[Model],
    tick: Callable[[Model], Any],
) -> DoseCurve:
    """Smooth the pseudo-outcomes of every level at the `doses`, by default the supported ones."""
    data, estimate = outcomes.data, outcomes.at(None, 0)
    weight, fold = data.weight * outcomes.ratios.mean(axis=0), outcomes.estimators[0].repeat.folds
    smoother = LocalPolynomial.tuned(data.action, weight, estimate.values.mean(0), fold.of_row)
    support = DoseSupport(data, smoother, outcomes.density)
    doses = support.default_doses() if doses is None else doses

    def side(end: tuple[int, Model]) -> PseudoOutcome:
        found = outcomes.at(end[1], end[0])
        tick(end[1])
        return found

    curves = [estimate, *parallel_map(side, product(SIDES.values(), models))]
    gaps, floor = outcomes.imbalance(), _ErrorFloor(data, smoother)
    levels = [1.0, *(float(model.level) for model in [*models, *models])]

    def at(dose: float) -> tuple[list[list[float]], float]:
        fit = smoother.at(dose)
        units = effective_units(data, fit)
        least, rows = floor(dose, units), []
        for level, each in zip(levels, curves, strict=True):
            value, error, freedom = _summary(
                data, fit, each.values, outcomes.averaging_errors(each, dose)
            )
            rows.append([value, max(error, level * least), freedom])
        return [*rows, _summary(data, fit, gaps[None], 0.0)], units

    rows, units = zip(*parallel_map(at, doses, len(data) >= FEWEST_SHARED_ROWS), strict=True)
    center, scale = data.outcome_unit
    *columns, imbalance = np.transpose(rows, (1, 2, 0)) * np.array([scale, scale, 1])[:, None]
    found = [
        Pointwise(center + value, error, freedom, each.failure)
        for (value, error, freedom), each in zip(columns, curves, strict=True)
    ]
    return DoseCurve(
        doses=doses,
        estimate=found[0],
        sides={1: found[1 : 1 + len(models)], -1: found[1 + len(models) :]},
        imbalance=Pointwise(*imbalance),
        units=np.array(units),
        sparse=np.array([support.is_sparse(dose) for dose in doses]),
        bandwidth=smoother.bandwidth,
    )


class _ErrorFloor:
    """The least standard error where nearly all outcomes are the same, as with a rare event.

    The residuals vanish there. So two events are added to those seen, as Agresti and Coull do.
    """

    def __init__(self, data: Data, smoother: LocalPolynomial) -> None:
        values, counts = np.unique(data.outcome[data.usable], return_counts=True)
        deviation = (data.outcome - values[counts.argmax()]) / data.outcome_unit[1] * data.usable
        self.smoother, self.is_event, self.is_binary = (
            smoother,
            deviation != 0,
            data.has_binary_outcome,
        )
        self.size = np.linalg.norm(deviation) / np.sqrt(max(self.is_event.sum(), 1))

    def __call__(self, dose: float, units: float) -> float:
        share = np.average(self.is_event, weights=self.smoother.weight * self.smoother.kernel(dose))
        events = units * (min(share, 1 - share) if self.is_binary else share)
        return self.size * np.sqrt(events + 2) / (units + 4) if events < _FEWEST_EVENTS else 0.0


def _summary(data: Data, fit: LocalFit, values: np.ndarray, other_errors: Any) -> list[float]:
    """A fit's value, standard error and degrees of freedom, from values (repeats, n)."""
    by_repeat, mass = values @ fit.weights, np.full(len(data), 1 / len(data))
    influence = len(data) * (fit.errors(values.mean(axis=0)) + other_errors)
    error = standard_error(influence, mass, data.cluster, unbiased=True)
    freedom = min(
        degrees_of_freedom(influence, mass, data.cluster), max(effective_units(data, fit) - 1, 1)
    )
    return [by_repeat.mean(), np.hypot(error, error_of_mean(by_repeat.tolist())), freedom]
