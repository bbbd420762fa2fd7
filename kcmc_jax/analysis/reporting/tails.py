"""Heavy tails, under which an interval misses just when the sample lacks its extreme rows.

So no count of extreme rows can warn of them. The index of the tail shows in every sample.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.warning import Doubt

INFINITE_VARIANCE = 0.5  # the least index of a tail that has none
# With fewer different values in it, as for ratings and small counts, a tail has no index.
_FEWEST_VALUES = 8
_FEWEST_AT_A_CAP = 5


def tail_index(sizes: np.ndarray, top: int) -> float:
    """Hill's estimate of k in P(size > x) ∝ x^(−1/k), from the `top` largest sizes."""
    if top < 1:
        return 0.0
    largest = np.partition(sizes, -top - 1)[-top - 1 :]
    return float(np.mean(np.log(largest[1:] / largest[0]))) if largest[0] > 0 else 0.0


def tail_warnings(
    sample: Sample, predicted: np.ndarray, sides: Iterable[np.ndarray]
) -> Iterator[Doubt]:
    """Whether the outcome's residuals have a heavy tail on any of these sets of rows, or on all.

    The outcome is `predicted` under each arm, in standard units.
    """
    outcome = sample.outcome
    if outcome.is_bounded or not (sides := [rows for rows in sides if rows.any()]):
        return
    if len(sides) > 1:
        sides.append(np.any(sides, axis=0))
    y = outcome.standard
    residual = y - sample.data.at_action(predicted)
    seen = y[outcome.observed]
    at_ends = (int(np.count_nonzero(seen == end)) for end in (seen.min(), seen.max()))
    capped = [count >= _FEWEST_AT_A_CAP for count in at_ends]
    index = max(_clear_index(y[rows], residual[rows], capped) for rows in sides)
    if index > INFINITE_VARIANCE:
        logarithm = "its logarithm, " if outcome.range[0] > 0 else ""
        yield Doubt(
            "heavy_tail",
            f"The outcome {outcome.name!r} has a heavy tail, of index {index:.2f}, where "
            f"{INFINITE_VARIANCE} means an infinite variance. Its mean depends on rare rows that a "
            "sample often lacks, so the intervals may be too narrow, the more so at high levels. "
            f"Analyse {logarithm}a capped value, or whether it passes a threshold.",
        )


def _clear_index(y: np.ndarray, residual: np.ndarray, capped: list[bool]) -> float:
    """The index that both the outcome and its residual have; 0 if noise could explain it.

    `capped` says whether the outcome has a limit below, and above. A tail ends there.
    """
    # A heap, such as the zeros of those who spend nothing, is no part of the tail's scale.
    values, counts = np.unique(y, return_counts=True)
    if counts.max() > len(y) / 2:
        spread = y != values[counts.argmax()]
        y = y[spread]
        residual = residual[spread]
    top = int(min(len(y) / 10, 3 * np.sqrt(len(y))))
    if top < _FEWEST_VALUES:
        return 0.0
    sizes = _sizes(y)
    if capped[int(y[sizes.argmax()] > np.median(y))]:
        return 0.0
    if len(np.unique(np.partition(sizes, -top)[-top:])) < _FEWEST_VALUES:
        return 0.0
    index = min(tail_index(sizes, top), tail_index(_sizes(residual), top))
    # The estimate's standard error is k/√top.
    return index if index > INFINITE_VARIANCE * (1 + 1 / np.sqrt(top)) else 0.0


def _sizes(values: np.ndarray) -> np.ndarray:
    """Distances from the far side of the bulk. From its middle, any skewed tail looks heavy."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return np.abs(values - middle) + (high - low)
