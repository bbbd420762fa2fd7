"""Spikes: single doses, such as 0, that many rows take while the other doses are spread out.

A spike has a probability and no density. A policy with a density never takes it, so its rows get no
weight, and the outcome may jump there without bending any fit.
"""

from dataclasses import replace

import numpy as np

from kcmc_jax.intake.data import ContinuousData, Data
from kcmc_jax.support.warning import Doubt

# A spike holds this share of the rows and this many, and so many times those of any other dose.
# Doses that are merely rounded fail the last test.
_LEAST_SHARE = 0.03
_FEWEST_ROWS = 10
_LEAST_PROMINENCE = 4
_MOST_SPIKES = 3
FEWEST_DOSES = 5


def with_spikes(data: Data, members: np.ndarray, handled: bool) -> Data:
    """The data with its spikes set apart and noted or, unless they are `handled`, warned of.

    The `members` are the rows that the question is about.
    """
    if not isinstance(data, ContinuousData) or not (spikes := find_spikes(data.action)):
        return data
    rows = np.isin(data.action, spikes)
    found = (
        f"The dose has a spike at {' and '.join(f'{x:g}' for x in spikes)}, on {rows.sum():,} of "
        f"{len(data):,} rows"
    )
    if not handled:
        message = (
            f"{found}. This estimator weights them as if they had a density, so the result may be "
            'biased. Use estimator="augmented".'
        )
        return data.warning(Doubt("dose_spike", message))
    if len(np.unique(data.action[~rows & members])) < FEWEST_DOSES:
        raise ValueError(
            f"{found}, and too few other values for a density. Treat it as arms, as with "
            "Always(arm) or ATE()."
        )
    return replace(data, spikes=spikes).noting(
        f"{found}. The result is for all rows, but only for the other doses, so the outcomes at "
        "the spike are not used. To compare the spike with the rest, analyse it as an arm."
    )


def find_spikes(dose: np.ndarray) -> tuple[float, ...]:
    values, counts = np.unique(dose, return_counts=True)
    order = np.argsort(-counts, kind="stable")[: _MOST_SPIKES + 1]
    least = np.maximum(_LEAST_PROMINENCE * counts[order[1:]], _LEAST_SHARE * len(dose))
    ranks = np.flatnonzero(counts[order[:-1]] >= np.maximum(least, _FEWEST_ROWS))
    found = np.sort(order[: ranks.max(initial=-1) + 1])
    is_inner = (found > 0) & (found < len(values) - 1)
    # Several heaps among whole numbers come from people who round, as to tens.
    if is_inner.sum() > 1 and len(values) < (len(dose) - counts[found].sum()) / _LEAST_PROMINENCE:
        found = found[~is_inner]
    return tuple(values[found].tolist())
