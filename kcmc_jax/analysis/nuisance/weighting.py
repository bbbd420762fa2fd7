"""The probabilities that one question weights by: after dropout, balancing and clipping."""

from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.analysis.nuisance.balancing import balance
from kcmc_jax.analysis.nuisance.dropout import and_observed
from kcmc_jax.analysis.nuisance.treatment import Propensities, TreatmentFit, mean_over_repeats
from kcmc_jax.analysis.outcomes import OutcomeFit
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data
from kcmc_jax.learners import CrossFit, DefaultLearner, Learner
from kcmc_jax.learners.folds import check_arms_spread


@dataclass(frozen=True, kw_only=True)
class Weighting:
    """Every probability of an action taken has been raised to any `clip`."""

    arms: np.ndarray  # which arms the question needs
    propensities: Propensities  # before any balancing, averaged over the repeats
    fitted: Propensities  # the same, of taking an arm and being observed
    used: list[np.ndarray]  # each repeat's probabilities that the estimate divides by
    is_balanced: bool
    dropout_learners: tuple[Learner, ...]
    notes: tuple[str, ...]


def find_weighting(
    sample: Sample,
    learner: DefaultLearner,
    treatment: TreatmentFit,
    outcome: OutcomeFit,
    response: CrossFit | None,
    arms: np.ndarray,
    clip: float | None,
) -> Weighting:
    """Combine the fits for the marked `arms`. `response` is the chance of an observed outcome."""
    data = sample.data
    is_balanced = bool(treatment.terms)
    if is_balanced:
        check_arms_spread(data, learner.splits.first, arms)
    seen = treatment.repeats
    if response is not None:
        seen = [and_observed(sample, *pair) for pair in zip(seen, response.means, strict=True)]
    fitted = mean_over_repeats(seen)
    unclipped = [each.taken for each in seen]
    if is_balanced:
        chances = [_floored(data, each, clip) for each in unclipped]
        unclipped = balance(sample, learner, treatment, outcome, chances, arms)
    notes = []
    if clip is not None:
        least = np.min([fitted.taken, *unclipped], axis=0)
        raised = np.sum(sample.outcome.observed & (least < clip))
        notes.append(f"Clipped {raised:,} of {len(data):,} logging probabilities up to {clip:g}.")
    return Weighting(
        arms=arms,
        used=[_floored(data, each, clip) for each in unclipped],
        propensities=replace(treatment.mean, taken=_floored(data, treatment.mean.taken, clip)),
        fitted=replace(fitted, taken=_floored(data, fitted.taken, clip)),
        is_balanced=is_balanced,
        dropout_learners=() if response is None else response.learners,
        notes=tuple(notes),
    )


def _floored(data: Data, taken: np.ndarray, floor: float | None) -> np.ndarray:
    """Raise the probabilities of the actions taken to `floor`; without one, refuse a 0."""
    if floor is not None:
        return np.maximum(taken, floor)
    data.table.refuse(
        ~(taken > 0),
        "The fitted propensity must be above 0 for the action that was taken",
        taken,
        "Use a smoother model, or set a floor such as clip=0.01.",
    )
    return taken
