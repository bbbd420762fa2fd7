"""Average effects of one arm against another."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kcmc_jax.analysis.estimands.base import Estimand, Estimate, Score, range_of_difference
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.columns import Label


@dataclass(frozen=True)
class Effect(Estimand):
    """A comparison of two arms, which the labels identify when they can."""

    treated: Any = None
    control: Any = None
    _null: ClassVar[float | None] = 0.0

    @property
    def _named_arms(self) -> tuple[Any, Any]:
        return self.treated, self.control

    def _name(self, sample: Sample) -> str:
        treated, control = self._compared(sample.data)
        return (
            f"{type(self).__name__} on {sample.outcome.name} of {sample.data.treatment_name} = "
            f"{treated!r} (treated) against {control!r} (control)"
        )

    def _compared(self, data: Data) -> tuple[Label, Label]:
        arms = _arms(data)
        treated, control = self._pair(arms)
        return arms.labels[treated], arms.labels[control]

    def _weighing(self, sample: Sample, on_treated: float, on_control: float) -> Functional:
        """The functional E[on_treated·Y(treated) + on_control·Y(control)]."""
        arms = _arms(sample.data)
        by_arm = np.zeros(len(arms))
        by_arm[list(self._pair(arms))] = on_treated, on_control
        return Functional.of_arms(sample, by_arm, on_treated + on_control)

    def _pair(self, arms: Arms) -> tuple[int, int]:
        """The positions of the treated arm and of the control arm."""
        name = type(self).__name__
        treated, control = (
            None if label is None else arms.position(label)
            for label in (self.treated, self.control)
        )
        if len(arms) > 2 and None in (treated, control):
            raise ValueError(
                f"The treatment has {len(arms):,} arms: {arms}. Name two with policy="
                f"{name}(treated=..., control=...), or pass another policy, such as "
                "Gaussian(mean, std) for a continuous action."
            )
        if treated is None:
            treated = arms.marked if control is None else 1 - control
        if treated is None:
            raise ValueError(
                f"The labels {arms} do not say which arm is treated. "
                f"Pass policy={name}(treated=...)."
            )
        if treated == control:
            raise ValueError(f"{name} has {arms.labels[treated]!r} as both treated and control.")
        return treated, 1 - treated if control is None else control


class ATE(Effect):
    """The average effect of the arm `treated` against the arm `control`.

    With two arms labelled by numbers or booleans, the larger is treated unless you say otherwise.

    Args:
        treated, control: the labels of the two arms. Of two numbers or booleans the larger is
            treated by default; words need `treated`.

    Examples:
        >>> ATE(treated="drug")
        ATE(treated='drug', control=None)
    """

    def _functionals(self, sample: Sample) -> tuple[Functional, ...]:
        return (self._weighing(sample, 1, -1),)

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return range_of_difference(low, high)


class EffectWithinArm(Effect):
    """The average effect among the rows of one of the two arms.

    Among the treated it is (E[Y] − E[Y(control)])/P(treated), and among the controls
    (E[Y(treated)] − E[Y])/P(control). No confounding can move E[Y].
    """

    _among: ClassVar[str]  # "treated" or "control"

    def _functionals(self, sample: Sample) -> tuple[Functional, ...]:
        if not self._population(sample).any():
            name = type(self).__name__
            raise ValueError(f"The subgroup has no {self._among} row, so it has no {name}.")
        weights = (0, -1) if self._among == "treated" else (1, 0)
        return (self._weighing(sample, *weights),)

    def _estimate(self, sample: Sample, score: Score, sign: int) -> Estimate:
        on_mean = self._sign_of_mean * sample.population.weight
        outcome = sample.outcome.pseudo_values(sign * self._sign_of_mean)
        total = on_mean * outcome + score(0, sign)
        return Estimate.ratio_of_means(sample, total, self._population(sample))

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return range_of_difference(low, high)

    def _weights(self, sample: Sample, ratios: list[np.ndarray]) -> np.ndarray:
        return self._sign_of_mean * sample.population.weight + ratios[0]

    @property
    def _is_weighted_mean(self) -> bool:
        return True

    @property
    def _sign_of_mean(self) -> int:
        """The sign that E[Y] has in the effect."""
        return 1 if self._among == "treated" else -1

    def _population(self, sample: Sample) -> np.ndarray:
        treated, control = self._pair(_arms(sample.data))
        arm = treated if self._among == "treated" else control
        return sample.population.weight * (sample.data.action == arm)

    def _restrict(self, sample: Sample) -> Sample:
        """Among many arms it concerns the rows of its own two, and the odds between those."""
        data = sample.data
        assert isinstance(data, DiscreteData)
        if len(data.arms) == 2:
            return sample
        name = type(self).__name__
        pair = self._pair(data.arms)
        if data.propensity is None and data.logging_prob is not None:
            raise ValueError(f"With more than two arms, {name} needs propensity, not logging_prob.")
        part = data.between(*pair)
        return sample.take(np.isin(data.action, pair), part).noting(
            f"The {name} uses the {len(part):,} of {len(data):,} rows in the arms {part.arms}, and "
            "the model limits the confounding of the choice between those two."
        )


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


def _arms(data: Data) -> Arms:
    assert isinstance(data, DiscreteData)
    return data.arms
