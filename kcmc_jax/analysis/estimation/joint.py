"""Intervals that hold together: over the levels of one curve, or of several curves."""

from collections.abc import Iterable, Iterator

import numpy as np

from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.inference.joint import correlation_of_sparse, joint_confidence
from kcmc_jax.support.checks import SIDES


def simultaneous_confidence(
    curves: Iterable[SensitivityCurve], confidence: float, seed: int
) -> float:
    """The confidence of each interval at which all hold together, for curves on the same rows."""
    errors = (errors for curve in curves for errors in cluster_errors(curve))
    return joint_confidence(correlation_of_sparse(errors), confidence, seed)


def cluster_errors(curve: SensitivityCurve) -> Iterator[np.ndarray]:
    """Each cluster's term in the error of every end, signed so that a positive error is a miss."""
    for level in curve.levels:
        for sign in SIDES.values():
            yield sign * curve.errors(level, sign)
