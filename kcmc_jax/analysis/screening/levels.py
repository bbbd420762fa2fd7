"""A model with one level for each row, which is taken as a sweep over that many levels."""

import numpy as np

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import Model
from kcmc_jax.support.warning import Doubt, announce

# A rising list of up to this many levels is a sweep, even if the table has as many rows.
_LONGEST_SWEEP = 100


def announce_levels(sample: Sample, model: Model | None) -> list[Doubt]:
    """The doubt, if there is one. It is issued at once, since such a sweep may take hours."""
    if not isinstance(model, Model) or not np.ndim(model.level):
        return []
    count = len(model.level)
    is_sweep = count <= _LONGEST_SWEEP and (np.diff(model.level) > 0).all()
    sizes = len(sample), sample.data.table.size, np.count_nonzero(sample.population.members)
    if is_sweep or count not in sizes:
        return []
    doubt = Doubt(
        "level_per_row",
        f"The model has {count:,} levels, as many as there are rows. They are taken as a sweep, in "
        "which each level in turn applies to every row, and that is slow. For limits that differ "
        "by row, pass Box(lower, upper) to analyze or learn. Tan's are lower = p + (1 - p) / gamma "
        "and upper = p + (1 - p) * gamma, where p is the probability of the action taken.",
    )
    announce(doubt)
    return [doubt]
