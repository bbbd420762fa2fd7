"""What to evaluate: policies, and contrasts between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.arms import Arms
from kcmc_jax.analysis.columns import plain_label
from kcmc_jax.analysis.given import check_probability, check_total
from kcmc_jax.analysis.table import Table, describe_source


class Policy:
    """A rule that chooses an action on each row; `a - b` is the contrast of two.

    A subclass defines `_choices`, or sets `_continuous` and defines `_normal`.
    """

    @property
    def _continuous(self) -> bool:
        return False

    def _inputs(self) -> dict[str, Any]:
        """The columns and arrays that the policy reads, under the names that messages use."""
        return {}

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        """The probability of each action on each row."""
        raise NotImplementedError

    def _normal(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of a continuous action on each row."""
        raise NotImplementedError

    def _probabilities(self, table: Table, arms: Arms) -> np.ndarray:
        """The checked `_choices`, of shape (n, K) in the order of the arms."""
        matrix = np.zeros((len(table), len(arms)))
        for label, chance in self._choices(table).items():
            check_probability(table, chance, f"The policy's probability of {plain_label(label)!r}")
            if chance.any():
                matrix[:, arms.position(label)] += chance
        return check_total(table, matrix, "The policy's probabilities")

    def __sub__(self, other: "Policy") -> "Contrast":
        if not isinstance(other, Policy):
            return NotImplemented
        return Contrast(self, other)


@dataclass(frozen=True, repr=False)
class Always(Policy):
    """Give every row the same arm.

    >>> Always("drug") - Always("placebo")
    Always('drug') - Always('placebo')
    """

    arm: Any

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        return {self.arm: np.ones(len(table))}

    def __repr__(self) -> str:
        return f"Always({plain_label(self.arm)!r})"


@dataclass(frozen=True, repr=False, eq=False)
class Discrete(Policy):
    """Choose each arm with its probability: a number, a column's name or an array of shape (n,).

    An arm that is left out is never chosen.

    >>> Discrete({"drug": 0.25, "placebo": 0.75})
    Discrete({'drug': 0.25, 'placebo': 0.75})
    """

    arms: Mapping[Any, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.arms, Mapping) or not self.arms:
            raise TypeError("Discrete takes a mapping from each arm to its probabilities.")

    def _inputs(self) -> dict[str, Any]:
        return {f"the probability of {plain_label(arm)!r}": x for arm, x in self.arms.items()}

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        named = zip(self.arms, self._inputs().items(), strict=True)
        return {arm: table.numbers(source, name) for arm, (name, source) in named}

    def __repr__(self) -> str:
        shown = [f"{plain_label(arm)!r}: {describe_source(x)}" for arm, x in self.arms.items()]
        return f"Discrete({{{', '.join(shown[:6])}{', ...' if len(shown) > 6 else ''}}})"


@dataclass(frozen=True, repr=False, eq=False)
class Gaussian(Policy):
    """Draw a continuous action from a normal distribution.

    `mean` and `std` are each a number, a column's name or an array of shape (n,).

    >>> Gaussian("recommended_dose", 0.5)
    Gaussian('recommended_dose', 0.5)
    """

    mean: Any
    std: Any

    @property
    def _continuous(self) -> bool:
        return True

    def _inputs(self) -> dict[str, Any]:
        return {"Gaussian's mean": self.mean, "Gaussian's std": self.std}

    def _normal(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        mean, std = (table.numbers(source, name) for name, source in self._inputs().items())
        table.refuse(std <= 0, "Gaussian's std must be above 0", std)
        return mean, std

    def __repr__(self) -> str:
        return f"Gaussian({describe_source(self.mean)}, {describe_source(self.std)})"


@dataclass(frozen=True, repr=False)
class Contrast:
    """The value of one policy less that of another."""

    first: Policy
    second: Policy

    def __post_init__(self) -> None:
        if self.first._continuous != self.second._continuous:
            raise ValueError(f"{self!r} mixes a discrete action with a continuous one.")

    @property
    def _continuous(self) -> bool:
        return self.first._continuous

    def _inputs(self) -> dict[str, Any]:
        second = {f"{name} in the second policy": x for name, x in self.second._inputs().items()}
        return self.first._inputs() | second

    def __repr__(self) -> str:
        return f"{self.first!r} - {self.second!r}"


@dataclass(frozen=True)
class Effect:
    """A comparison of two arms, which the labels identify when they can."""

    treated: Any = None
    control: Any = None

    _continuous = False

    def _inputs(self) -> dict[str, Any]:
        return {}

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

    >>> ATE(treated="drug")
    ATE(treated='drug', control=None)
    """


class ATT(Effect):
    """The average effect of `treated` against `control` among the rows that were treated.

    >>> ATT(treated="high", control="none")
    ATT(treated='high', control='none')
    """


Question = Policy | Contrast | Effect
