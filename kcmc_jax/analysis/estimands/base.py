"""The protocol of an estimand: which functionals it needs, and how their scores combine."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.analysis.estimands.scales import LINEAR, Scale
from kcmc_jax.tables.columns import Label

# Which scores: those of the functional at a position, or of a linear combination of them all.
Which = int | tuple[float, ...]
# From that and the sign of a side, to scores whose mean is the bound. Sign 0 is the estimate.
Score = Callable[[Which, int], np.ndarray]
NO_DROPOUT_WITH_DOSES = "dropout is modelled for arms, and not for a continuous action"


@dataclass(frozen=True)
class Estimate:
    """A value and its influence function: its error is about the mean of `influence`."""

    value: float
    influence: np.ndarray

    @classmethod
    def ratio_of_means(cls, data: Data, top: np.ndarray, bottom: np.ndarray) -> "Estimate":
        """mean(top)/mean(bottom), with its influence function by the delta method."""
        size = data.mean(bottom)
        value = data.mean(top) / size
        return cls(value, (top - value * bottom) / size)


Combine = Callable[[Data, Score, int], Estimate]


class Estimand(abc.ABC):
    """What `analyze` bounds. The defaults are those of a difference of two means."""

    # The value that means no effect; None if there is none, as for the value of a policy.
    _null: ClassVar[float | None] = 0.0
    # The scale on which its estimates are nearest to normal, for intervals and axes.
    _scale: ClassVar[Scale] = LINEAR
    # Whether it is the mean of one functional's scores, so that their regression is its value at x.
    _is_mean_score: ClassVar[bool] = True
    _can_sharpen: ClassVar[bool] = False  # whether `_sharpened` is to be used

    @abc.abstractmethod
    def _name(self, data: Data) -> str:
        """The estimand in words."""

    @abc.abstractmethod
    def _functionals(self, data: Data) -> tuple[Functional, ...]:
        """The linear functionals whose bounds it is made of."""

    def _estimate(self, data: Data, score: Score, sign: int) -> Estimate:
        """The lower bound (sign 1) or the upper (sign −1), from the functionals' scores."""
        return Estimate.ratio_of_means(data, score(0, sign), self._population(data))

    def _sharpened(self, data: Data, score: Score, sign: int) -> "Combine":
        """An `_estimate` for when the functionals' worst cases cannot all hold at once."""
        return self._estimate

    def _why_undefined(self, data: Data, functionals: Sequence[Functional]) -> str:
        """Why these outcomes give it no value, if they do not."""
        return ""

    def _range(self, low: float, high: float) -> tuple[float, float]:
        """The values that it can take if the outcome lies between `low` and `high`."""
        return low - high, high - low

    def _population(self, data: Data) -> np.ndarray:
        """Which rows it averages over."""
        return data.subgroup

    def _weights(self, data: Data, ratios: list[np.ndarray]) -> np.ndarray:
        """The signed weight that it puts on each row's outcome, from each functional's π/p."""
        return ratios[0]

    def _restrict(self, data: Data) -> Data:
        """The rows that the analysis is to use."""
        return data

    def _compared(self, data: Data) -> tuple[Label | None, Label | None]:
        """The labels of the treated arm and the control arm, if it compares two arms."""
        return None, None

    @property
    def _continuous(self) -> bool:
        """Whether the treatment is to be read as a dose."""
        return False

    @property
    def _no_dropout(self) -> str:
        """Why it cannot keep rows whose outcome is missing, if it cannot."""
        return NO_DROPOUT_WITH_DOSES if self._continuous else ""

    @property
    def _named_arms(self) -> tuple[Any, Any] | None:
        """If it compares two arms: the treated and the control, as far as the user named them."""
        return None

    def _inputs(self) -> dict[str, Any]:
        """The columns and arrays that it reads, under the names that messages use."""
        return {}


def check_logged(estimand: Estimand, functionals: tuple[Functional, ...], data: Data) -> None:
    """Refuse an estimand that needs an action which no row took."""
    if not all(functional.is_logged for functional in functionals):
        where = "" if data.subgroup.all() else " of the subgroup"
        raise ValueError(
            f"No logged row{where} takes an action that {estimand!r} needs there, so the "
            "data say nothing of its value."
        )
