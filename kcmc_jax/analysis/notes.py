"""What a reader must know of a result that does not put it in doubt."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.crossfit import weighting
from kcmc_jax.analysis.curve import SIDES, Curve
from kcmc_jax.analysis.estimators import Estimator


def find_notes(curve: Curve) -> list[str]:
    estimator = curve.estimator
    return [*estimator.study.notes, *estimator.logging.notes, *_fits(estimator), *_held(curve)]


def _fits(estimator: Estimator) -> Iterator[str]:
    study, settings = estimator.study, estimator.settings
    models = {"propensity": study.propensity_model, "outcome_model": settings.outcome_model}
    for name, model in models.items():
        if model is not None and np.ptp(study.weight) and not weighting(model, study.weight):
            yield f"{name} was fitted without sample_weight, which its fit does not take."
    if np.ptp(study.outcome) == 0:
        yield "The outcome is the same on every row, so the intervals show no noise."
    if settings.estimator != "augmented":
        yield (
            "The standard errors treat the propensity as known, which is usually conservative "
            "when it was fitted."
        )


def _held(curve: Curve) -> Iterator[str]:
    (low, high), rounding = curve.limits, 1e-6 * curve.end(None, 0).standard_error
    limited, crossed = [], []
    for level in curve.levels:
        for sign in SIDES.values():
            value, interval = curve.end(level, sign).value, curve.interval(level, sign)
            if low < high and (interval in (low, high) or not low <= value <= high):
                limited.append(level)
            elif sign * (value - curve.bound(level, sign)) > rounding:
                crossed.append(level)
    if limited:
        yield (
            f"The limits [{low:.6g}, {high:.6g}] that the outcome's range sets bind"
            f"{curve.where(limited)}: bounds and intervals are held within them."
        )
    if crossed:
        yield f"Noise put a bound past the estimate{curve.where(crossed)}; it is held there."
