"""The weight that an estimate puts on each row's outcome, before any augmentation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kcmc_jax.analysis.estimands import Estimand, Functional
from kcmc_jax.analysis.sample import Sample


@dataclass(frozen=True)
class OutcomeWeights:
    """A function from the probabilities of the actions taken to each row's signed weight."""

    sample: Sample
    estimand: Estimand
    functionals: Sequence[Functional]

    def __call__(self, logging_prob: np.ndarray, logged: bool = True) -> np.ndarray:
        """Unless `logged`, it leaves out the part of `Logged()`, which needs no overlap."""
        sample = self.sample
        ratios = [functional.target / logging_prob for functional in self.functionals]
        if logged:
            pairs = zip(ratios, self.functionals, strict=True)
            ratios = [ratio + functional.logged_weights(sample) for ratio, functional in pairs]
        return sample.design.weight * self.estimand._weights(sample, ratios)
