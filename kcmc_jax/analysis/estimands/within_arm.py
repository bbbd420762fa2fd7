"""Effects among the rows of one arm: the ATT and the ATC."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from kcmc_jax.analysis.estimands.base import Estimate, Score, range_of_difference
from kcmc_jax.analysis.estimands.effects import Effect, arms_of
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.models import LikelihoodRatio, Model, Tan


class EffectWithinArm(Effect):
    """The average effect among the rows of its own arm, against the other arm.

    Among the treated it is (E[Y] − E[Y(control)])/P(treated), and among the controls
    (E[Y(treated)] − E[Y])/P(control). No confounding can move E[Y].

    With missing outcomes E[Y] is unknown. Two groups are then unseen: the own arm's dropouts, and
    that whole arm under the other one. At each x, each group's outcomes are taken to be within a
    factor Γ in likelihood of those that were seen under the same arm.
    """

    _among: ClassVar[str]  # "treated" or "control"

    @property
    def _signs(self) -> tuple[int, int]:
        """Those of the mean under its own arm, and of that under the other."""
        return (1, -1) if self._among == "treated" else (-1, 1)

    def _own_and_other(self, sample: Sample) -> tuple[int, int]:
        treated, control = self._pair(arms_of(sample.data))
        return (treated, control) if self._among == "treated" else (control, treated)

    def _functionals(self, sample: Sample) -> tuple[Functional, ...]:
        if not self._population(sample).any():
            name = type(self).__name__
            rows = "subgroup" if sample.population.trimmed is None else "trimmed sample"
            raise ValueError(f"The {rows} has no {self._among} row, so it has no {name}.")
        own, other = self._own_and_other(sample)
        by_arm = np.zeros(sample.data.arm_count)
        by_arm[own] = self._signs[0] * (~sample.outcome.observed[sample.data.arm == own]).any()
        by_arm[other] = self._signs[1]
        return (Functional.of_arms(sample, by_arm, by_arm.sum()),)

    def _completed(
        self, sample: Sample, functional: Functional, propensity: np.ndarray, seen: np.ndarray
    ) -> Functional:
        """Each arm's seen rows stand in for its unseen group, whose chance at x is fitted."""
        own, _ = self._own_and_other(sample)
        is_own = np.arange(sample.data.arm_count) == own
        chance = np.maximum(propensity[:, [own]] - is_own * seen[:, [own]], 0)
        is_unseen = (sample.data.arm == own)[:, None] & ~(is_own & sample.outcome.observed[:, None])
        signs = np.sign(functional.by_arm)
        fitted = Functional.of_arms(sample, signs * chance, (signs * chance).sum(axis=1))
        return replace(fitted, correction=functional.by_arm * is_unseen - fitted.by_arm)

    def _needs_completing(self, sample: Sample) -> bool:
        return sample.outcome.has_dropout

    def _model_of_weights(self, sample: Sample, model: Model) -> Model:
        """All of a weight then stands for unseen rows, so none of it is fixed."""
        if sample.outcome.has_dropout and isinstance(model, Tan):
            return LikelihoodRatio(model.level)
        return model

    def _why_no_dropout(self, model: Model | None, estimator: str, drop_missing: bool) -> str:
        name = type(self).__name__
        if drop_missing:  # released programs that pass both rely on those rows being dropped
            return f"the {name} keeps them only without drop_missing"
        if not (model is None or isinstance(model, Tan)):
            return f"the {name} needs Tan for that, which limits each unseen group apart"
        return (
            "" if estimator == "augmented" else f'the {name} needs estimator="augmented" for that'
        )

    def _needed_arms(self, sample: Sample, functionals: tuple[Functional, ...]) -> np.ndarray:
        return np.arange(sample.data.arm_count) == self._own_and_other(sample)[1]

    def _estimate(self, sample: Sample, score: Score, sign: int) -> Estimate:
        on_outcome = self._on_outcome(sample)
        raised, lowered = (sample.outcome.pseudo_values(side) for side in (sign, -sign))
        total = on_outcome * np.where(on_outcome > 0, raised, lowered) + score(0, sign)
        return Estimate.ratio_of_means(sample, total, self._population(sample))

    def _on_outcome(self, sample: Sample) -> np.ndarray:
        """The weight on each row's own outcome, which no confounding can move."""
        on_own, on_other = self._signs
        is_own = sample.data.arm == self._own_and_other(sample)[0]
        if sample.outcome.has_dropout:
            return sample.population.weight * on_own * (is_own & sample.outcome.observed)
        return sample.population.weight * np.where(is_own, on_own, -on_other)

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return range_of_difference(low, high) if all(self._signs) else (low, high)

    def _weights(self, sample: Sample, ratios: list[np.ndarray]) -> np.ndarray:
        return self._on_outcome(sample) + ratios[0]

    @property
    def _is_weighted_mean(self) -> bool:
        return True

    def _population(self, sample: Sample) -> np.ndarray:
        return sample.population.weight * (sample.data.arm == self._own_and_other(sample)[0])

    def _whom(self, sample: Sample) -> str:
        arm = sample.data.describe_arm(self._own_and_other(sample)[0])
        return f"those with {arm} in {super()._whom(sample)}".removesuffix(" in the whole sample")

    def _restrict(self, sample: Sample) -> Sample:
        return self._in_its_arms(sample)


class ATT(EffectWithinArm):
    """The average effect of `treated` against `control` among the rows that were treated.

    Args:
        treated, control: the labels of the two arms. Of two numbers or booleans the larger is
            treated by default; words need `treated`.

    Examples:
        >>> ATT(treated="high", control="none")
        ATT(treated='high', control='none')
    """

    _among = "treated"


class ATC(EffectWithinArm):
    """The average effect of `treated` against `control` among the rows that were controls.

    Args:
        treated, control: the labels of the two arms. Of two numbers or booleans the larger is
            treated by default; words need `treated`.

    Examples:
        >>> ATC(treated="high", control="none")
        ATC(treated='high', control='none')
    """

    _among = "control"


@dataclass(frozen=True)
class MeanWithinArm(EffectWithinArm):
    """Among the rows of the arm `treated`, the mean under that arm or else under `control`."""

    under_own: bool = True
    _among: ClassVar[str] = "treated"
    _null: ClassVar[float | None] = None

    @property
    def _signs(self) -> tuple[int, int]:
        return (1, 0) if self.under_own else (0, 1)
