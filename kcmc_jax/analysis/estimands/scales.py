"""The scales on which an interval is symmetric."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Scale(NamedTuple):
    """`move(value, step)` goes by a step that is given in the value's own unit, to first order."""

    name: str  # as matplotlib calls it
    move: Callable[[float, float], float]
    step: Callable[[float, float], float]  # from one value to another, the inverse of `move`


def _add(value: float, step: float) -> float:
    return value + step


def _multiply(value: float, step: float) -> float:
    if 0 < value < math.inf and step < 700 * value:
        return value * math.exp(step / value)
    # At 0 or ∞ there is no logarithm, and nothing is known on either side. −0.0 is a step down.
    return math.inf if math.copysign(1, step) > 0 else 0.0


def _difference(value: float, other: float) -> float:
    return other - value


def _log_ratio(value: float, other: float) -> float:
    is_defined = 0 < value < math.inf and 0 < other < math.inf
    return value * (math.log(other) - math.log(value)) if is_defined else math.inf


LINEAR = Scale("linear", _add, _difference)
LOG = Scale("log", _multiply, _log_ratio)
