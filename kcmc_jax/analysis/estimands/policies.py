"""Policies, and contrasts between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.analysis.data.propensity_columns import check_probability, check_total
from kcmc_jax.analysis.estimands.base import Estimand
from kcmc_jax.analysis.estimands.functionals import Functional
from kcmc_jax.analysis.estimands.ratios import Ratio
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.columns import plain_label
from kcmc_jax.tables.table import Table, describe_source


class Policy(Estimand):
    """A way to choose an action on each row; `a - b` and `a / b` compare two.

    As an estimand it stands for its value, the mean outcome under it. A subclass defines
    `_choices`, or sets `_continuous` and defines `_normal`.
    """

    _null = None

    def _name(self, data: Data) -> str:
        return f"Mean {data.outcome_name} with {data.treatment_name} set by {self!r}"

    def _functionals(self, data: Data) -> tuple[Functional, ...]:
        return (_functional(data, [self], [1]),)

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return low, high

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

    def __truediv__(self, other: "Policy") -> "PolicyRatio":
        if not isinstance(other, Policy):
            return NotImplemented
        return PolicyRatio(self, other)


@dataclass(frozen=True, repr=False)
class Always(Policy):
    """Give every row the same arm.

    Args:
        arm: the label of the arm, as it is in the table.

    Examples:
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

    Args:
        arms: a mapping from each arm's label to its probability on each row.

    Examples:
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

    Args:
        mean, std: each a number, a column's name or an array of shape (n,).

    Examples:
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
class Comparison(Estimand):
    """Two policies for the same kind of action."""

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


class Contrast(Comparison):
    """The value of one policy less that of another."""

    def _name(self, data: Data) -> str:
        return f"Difference in mean {data.outcome_name} with {data.treatment_name} set by {self!r}"

    def _functionals(self, data: Data) -> tuple[Functional, ...]:
        return (_functional(data, [self.first, self.second], [1, -1]),)

    def __repr__(self) -> str:
        return f"{self.first!r} - {self.second!r}"


class PolicyRatio(Ratio, Comparison):
    """The value of one policy over that of another."""

    def _name(self, data: Data) -> str:
        return f"Ratio of mean {data.outcome_name} with {data.treatment_name} set by {self!r}"

    def _means(self, data: Data) -> tuple[Functional, Functional]:
        both = [self.first, self.second]
        return _functional(data, both, [1, 0]), _functional(data, both, [0, 1])

    def __repr__(self) -> str:
        return f"{self.first!r} / {self.second!r}"


def _functional(data: Data, policies: list[Policy], signs: list[int]) -> Functional:
    """The sum of the policies' values, each times its sign."""
    if not isinstance(data, DiscreteData):
        normals = [each._normal(data.table) for each in policies]
        for policy, (mean, _) in zip(policies, normals, strict=True):
            if np.ptp(mean) and abs(np.corrcoef(mean, data.action)[0, 1]) > 1 - 1e-9:
                raise ValueError(
                    f"The mean of {policy!r} follows the dose that was taken. A policy must depend "
                    "on the covariates alone, so shift a prediction of the dose instead."
                )
        return Functional.of_doses(data, normals, signs)
    pairs = zip(signs, policies, strict=True)
    parts = [sign * each._probabilities(data.table, data.arms) for sign, each in pairs if sign]
    return Functional.of_arms(data, np.sum(parts, axis=0), total=sum(signs))
