"""Intervals that hold together: over the levels of one curve, or of several groups' curves."""

from collections.abc import Iterable

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.inference.intervals import joint_confidence
from kcmc_jax.support.checks import SIDES


def simultaneous_confidence(
    data: Data, curves: Iterable[Curve], confidence: float, seed: int
) -> float:
    """The confidence of each interval at which all, at every level and side, hold together."""
    influences = (
        sign * curve.influence(level, sign)
        for curve in curves
        for level in curve.levels
        for sign in SIDES.values()
    )
    return joint_confidence(influences, data.weight / len(data), data.cluster, confidence, seed)
