"""Average effects of one arm against another."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kcmc_jax.analysis.estimands.base import Estimand, range_of_difference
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
        arms = arms_of(data)
        treated, control = self._pair(arms)
        return arms.labels[treated], arms.labels[control]

    def _weighing(self, sample: Sample, on_treated: float, on_control: float) -> Functional:
        """The functional E[on_treated·Y(treated) + on_control·Y(control)]."""
        arms = arms_of(sample.data)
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

    def _in_its_arms(self, sample: Sample) -> Sample:
        """Among many arms, the rows of its own two, and the odds between those."""
        data = sample.data
        assert isinstance(data, DiscreteData)
        if len(data.arms) == 2:
            return sample
        name = type(self).__name__
        pair = self._pair(data.arms)
        if not data.has_propensity:
            raise ValueError(f"With more than two arms, {name} needs propensity, not logging_prob.")
        part = data.between(*pair)
        return sample.take(np.isin(data.action, pair), part).noting(
            f"The {name} uses the {part.design.people():,} of {data.design.people():,} "
            f"{data.counted} in the arms {part.arms}, and the model limits the confounding of the "
            "choice between those two."
        )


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


class ATO(ATE):
    """The average effect under overlap weights, which needs no row to be far from its peers.

    A row with the propensity e counts by e·(1 − e), so the result is about those who could well
    have taken either arm. Use it where overlap is poor. `table_one()` describes those people.

    Args:
        treated, control: the labels of the two arms. Of two numbers or booleans the larger is
            treated by default; words need `treated`.

    References:
        Li, Morgan and Zaslavsky (2018), *Balancing covariates via propensity score weighting*.

    Examples:
        >>> ATO(treated="drug")
        ATO(treated='drug', control=None)
    """

    def _whom(self, sample: Sample) -> str:
        return f"{super()._whom(sample)} under overlap weights"

    def _tilt(self, sample: Sample, propensity: np.ndarray) -> np.ndarray:
        return 4 * propensity[:, 0] * propensity[:, 1]  # 1 at an even chance

    def _tilt_correction(self, sample: Sample, propensity: np.ndarray) -> np.ndarray:
        return 4 * (1 - 2 * propensity[:, 1]) * (sample.data.arm - propensity[:, 1])

    def _restrict(self, sample: Sample) -> Sample:
        return self._in_its_arms(sample)

    @property
    def _is_weighted_mean(self) -> bool:
        return True


def arms_of(data: Data) -> Arms:
    assert isinstance(data, DiscreteData)
    return data.arms
