"""The dose-response curve and its bounds, from local fits to the pseudo-outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimation.dose_support import DoseSupport, local_units
from kcmc_jax.analysis.estimation.ends import Bound
from kcmc_jax.analysis.estimation.pseudo_outcomes import PseudoOutcome, PseudoOutcomes
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import SampleDesign
from kcmc_jax.learners.local_polynomial import LocalFit, LocalPolynomial
from kcmc_jax.models import Model
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, parallel_map

_FEWEST_EVENTS = 10


@dataclass(frozen=True, kw_only=True)
class DoseCurve:
    """The estimate, each side at each level, and what they rest on. All have one entry a dose."""

    doses: np.ndarray
    estimate: Bound
    sides: dict[int, list[Bound]]  # by sign, and then by level
    imbalance: Bound  # how far the covariates alone move the weighted fit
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
    sample = outcomes.sample
    estimate = outcomes.at(None, 0)
    smoother = _tuned_smoother(outcomes, estimate)
    support = DoseSupport(sample, smoother, outcomes.density)
    if doses is None:
        doses = support.default_doses()

    def side(end: tuple[int, Model]) -> PseudoOutcome:
        sign, model = end
        found = outcomes.at(model, sign)
        tick(model)
        return found

    curves = [estimate, *parallel_map(side, product(SIDES.values(), models))]
    levels = [1.0, *(float(model.level) for model in [*models, *models])]
    gaps = outcomes.imbalance()
    floor = _ErrorFloor(sample, smoother)
    design = sample.design.unweighted()

    def at(dose: float) -> tuple[list[Bound], Bound, float]:
        fit = smoother.at(dose)
        units = local_units(sample.data, fit)
        least = floor(dose, units)
        bounds = []
        for level, each in zip(levels, curves, strict=True):
            bound = _smoothed(
                design, fit, units, each.values, outcomes.averaging_errors(each, dose)
            )
            bounds.append(replace(bound, standard_error=max(bound.standard_error, level * least)))
        return bounds, _smoothed(design, fit, units, gaps[None], 0.0), units

    share = len(sample) >= FEWEST_SHARED_ROWS
    bounds, imbalances, units = zip(*parallel_map(at, doses, share), strict=True)
    outcome = sample.outcome
    found = [
        _rescaled(Bound.along(points, each.failure), outcome.center, outcome.scale)
        for points, each in zip(zip(*bounds, strict=True), curves, strict=True)
    ]
    return DoseCurve(
        doses=doses,
        estimate=found[0],
        sides={1: found[1 : 1 + len(models)], -1: found[1 + len(models) :]},
        imbalance=_rescaled(Bound.along(imbalances), 0.0, outcome.scale),
        units=np.array(units),
        sparse=np.array([support.is_sparse(dose) for dose in doses]),
        bandwidth=smoother.bandwidth,
    )


def _tuned_smoother(outcomes: PseudoOutcomes, estimate: PseudoOutcome) -> LocalPolynomial:
    data = outcomes.data
    weight = data.weight * outcomes.ratios.mean(axis=0)
    fold = outcomes.estimators[0].repeat.folds.of_row
    return LocalPolynomial.tuned(data.action, weight, estimate.values.mean(axis=0), fold)


class _ErrorFloor:
    """The least standard error where nearly all outcomes are the same, as with a rare event.

    The residuals vanish there. So two events are added to those seen, as Agresti and Coull do.
    """

    def __init__(self, sample: Sample, smoother: LocalPolynomial) -> None:
        outcome = sample.outcome
        values, counts = np.unique(outcome.values[sample.usable], return_counts=True)
        deviation = (outcome.values - values[counts.argmax()]) / outcome.scale * sample.usable
        self.smoother = smoother
        self.is_event = deviation != 0
        self.is_binary = outcome.is_binary
        self.size = np.linalg.norm(deviation) / np.sqrt(max(self.is_event.sum(), 1))

    def __call__(self, dose: float, units: float) -> float:
        share = np.average(self.is_event, weights=self.smoother.weight * self.smoother.kernel(dose))
        events = units * (min(share, 1 - share) if self.is_binary else share)
        return self.size * np.sqrt(events + 2) / (units + 4) if events < _FEWEST_EVENTS else 0.0


def _smoothed(
    design: SampleDesign, fit: LocalFit, units: float, values: np.ndarray, other_errors: Any
) -> Bound:
    """A local fit to values (repeats, n). Its weights hold the sampling weights already."""
    by_repeat = values @ fit.weights
    influence = len(design) * (fit.errors(values.mean(axis=0)) + other_errors)
    return Bound.of(by_repeat.mean(), influence, design, by_repeat.tolist(), units)


def _rescaled(bound: Bound, origin: float, unit: float) -> Bound:
    """From standard units to the outcome's own."""
    value = origin + unit * bound.value
    return replace(bound, value=value, standard_error=unit * bound.standard_error)
