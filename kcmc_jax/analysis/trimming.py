"""The argument `trim`: the question is asked of the rows on which every needed arm is likely."""

import numpy as np

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data, DiscreteData

NO_TRIM_WITH_DOSES = (
    "trim needs a treatment with arms, since a dose has a density and no chance. Choose doses "
    "nearer the logs, or a subgroup."
)


def check_trim(data: Data, trim: float | None) -> None:
    if trim and not isinstance(data, DiscreteData):
        raise ValueError(NO_TRIM_WITH_DOSES)
    if trim and not data.has_propensity:
        raise ValueError("With more than two arms, trim needs propensity, not logging_prob.")


def trimmed(sample: Sample, propensity: np.ndarray, needed: np.ndarray, trim: float) -> Sample:
    """The sample without the rows on which an arm that is `needed` there has too small a chance.

    All rows stay in the fits and in the design, as they do for a subgroup.
    """
    data = sample.data
    before = sample.population.members
    unlikely = before & (needed & (propensity < trim)).any(axis=1)
    if np.array_equal(unlikely, before):
        best = np.where(needed, propensity, 1).min(axis=1)[before].max()
        raise ValueError(
            f"trim={trim:g} leaves no row: on each, some needed arm has a chance of at most "
            f"{best:.2g}. Lower trim."
        )
    people = sample.design.people
    after = sample.about(sample.population.without(unlikely))
    if not unlikely.any():
        return after.noting(f"trim={trim:g} left out no row.")
    by_arm = ", ".join(
        f"{people(unlikely & own):,} of {people(before & own):,} with {data.describe_arm(arm)}"
        for arm in range(data.arm_count)
        if (own := data.arm == arm)[before].any()
    )
    source = "fitted" if data.logging_prob is None else "given"
    return after.noting(
        f"trim={trim:g} left out {people(unlikely):,} of {people(before):,} {data.counted} "
        f"({by_arm}), whose {source} chance of a needed arm is below {trim:g}. The result is about "
        f"the other {after.size:,} alone, as that propensity picks them."
    )
