"""Average effects of one arm against another."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.estimands.base import Estimand, Estimate, Score
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.columns import Label


@dataclass(frozen=True)
class Effect(Estimand):
    """A comparison of two arms, which the labels identify when they can."""

    treated: Any = None
    control: Any = None

    @property
    def _named_arms(self) -> tuple[Any, Any]:
        return self.treated, self.control

    def _name(self, data: Data) -> str:
        treated, control = self._compared(data)
        return (
            f"{type(self).__name__} on {data.outcome_name} of {data.treatment_name} = "
            f"{treated!r} (treated) against {control!r} (control)"
        )

    def _compared(self, data: Data) -> tuple[Label, Label]:
        assert isinstance(data, DiscreteData)
        treated, control = self._pair(data.arms)
        return data.labels[treated], data.labels[control]

    def _weighing(self, data: Data, on_treated: float, on_control: float) -> Functional:
        """The functional E[on_treated·Y(treated) + on_control·Y(control)]."""
        assert isinstance(data, DiscreteData)
        by_arm = np.zeros(len(data.arms))
        by_arm[list(self._pair(data.arms))] = on_treated, on_control
        return Functional.of_arms(data, by_arm, on_treated + on_control)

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

    def _functionals(self, data: Data) -> tuple[Functional, ...]:
        return (self._weighing(data, 1, -1),)


class EffectWithinArm(Effect):
    """The average effect among the rows of one of the two arms.

    Among the treated it is (E[Y] − E[Y(control)])/P(treated), and among the controls
    (E[Y(treated)] − E[Y])/P(control). No confounding can move E[Y].
    """

    _among: ClassVar[str]  # "treated" or "control"
    _is_mean_score = False

    @property
    def _no_dropout(self) -> str:
        return f"the {type(self).__name__} needs the mean outcome of all rows as they were treated"

    def _functionals(self, data: Data) -> tuple[Functional, ...]:
        if not self._population(data).any():
            name = type(self).__name__
            raise ValueError(f"The subgroup has no {self._among} row, so it has no {name}.")
        weights = (0, -1) if self._among == "treated" else (1, 0)
        return (self._weighing(data, *weights),)

    def _estimate(self, data: Data, score: Score, sign: int) -> Estimate:
        total = self._observed(data) * data.outcome + score(0, sign)
        return Estimate.ratio_of_means(data, total, self._population(data))

    def _weights(self, data: Data, ratios: list[np.ndarray]) -> np.ndarray:
        return self._observed(data) + ratios[0]

    def _observed(self, data: Data) -> np.ndarray:
        """The weight of each row in E[Y]."""
        return data.subgroup * (1.0 if self._among == "treated" else -1.0)

    def _population(self, data: Data) -> np.ndarray:
        assert isinstance(data, DiscreteData)
        treated, control = self._pair(data.arms)
        return data.subgroup & (data.action == (treated if self._among == "treated" else control))

    def _restrict(self, data: Data) -> Data:
        """Among many arms it concerns the rows of its own two, and the odds between those."""
        assert isinstance(data, DiscreteData)
        if len(data.arms) == 2:
            return data
        name, pair = type(self).__name__, self._pair(data.arms)
        if data.propensity is None and data.logging_prob is not None:
            raise ValueError(f"With more than two arms, {name} needs propensity, not logging_prob.")
        part = data.between(*pair)
        return part.noting(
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
