"""Policies, and contrasts between them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kcmc_jax.analysis.estimands.base import Estimand, range_of_difference
from kcmc_jax.analysis.estimands.functionals import Functional, PerRow
from kcmc_jax.analysis.estimands.ratios import Ratio
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import DiscreteData
from kcmc_jax.intake.propensity_columns import check_probability, check_total
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.columns import plain_label
from kcmc_jax.tables.table import Table, describe_source


class Policy(Estimand):
    """A way to choose an action on each row; `a - b` and `a / b` compare two.

    As an estimand it stands for its value, the mean outcome under it. A subclass defines
    `_choices`, or sets `_continuous` and defines `_normal`. One that leaves some rows to current
    practice also defines `_can_defer` and `_deferred`.
    """

    def _name(self, sample: Sample) -> str:
        return f"Mean {_set_by(sample, self)}"

    def _functionals(self, sample: Sample) -> tuple[Functional, ...]:
        return (_functional(sample, [self], [1]),)

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return low, high

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        """The probability of each action on each row."""
        raise NotImplementedError

    def _normal(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of a continuous action on each row."""
        raise NotImplementedError

    @property
    def _can_defer(self) -> bool:
        return False

    def _deferred(self, table: Table) -> np.ndarray:
        """The rows that keep the action which they would take under current practice."""
        return np.zeros(len(table), bool)

    @property
    def _no_dropout(self) -> str:
        if self._can_defer:
            return "the value of current practice is its mean outcome, which they leave unknown"
        return super()._no_dropout

    def _probabilities(self, table: Table, arms: Arms) -> np.ndarray:
        """The checked `_choices`, of shape (n, K) in the order of the arms; 0 on deferred rows."""
        matrix = np.zeros((len(table), len(arms)))
        for label, chance in self._choices(table).items():
            check_probability(table, chance, f"The policy's probability of {plain_label(label)!r}")
            if chance.any():
                matrix[:, arms.position(label)] += chance
        acts = ~self._deferred(table)
        matrix[acts] = check_total(table.take(acts), matrix[acts], "The policy's probabilities")
        return matrix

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
class Logged(Policy):
    """What was actually done. Its value is the mean outcome, at every level of every model.

    This is not a coin that gives each arm its logged probability. Those who decided may have seen
    more than the covariates, and a coin has not. Use it as the baseline of a gain over current
    practice, for arms or for a dose. It cannot keep rows whose outcome is missing.

    Examples:
        >>> Always("drug") - Logged()
        Always('drug') - Logged()
    """

    @property
    def _continuous(self) -> None:
        return None

    @property
    def _can_defer(self) -> bool:
        return True

    def _deferred(self, table: Table) -> np.ndarray:
        return np.ones(len(table), bool)

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        return {}

    @property
    def _no_dropout(self) -> str:
        return "the value of Logged() is the mean outcome of all rows, which they leave unknown"

    def __repr__(self) -> str:
        return "Logged()"


@dataclass(frozen=True, repr=False)
class PolicyPair(Estimand):
    """Two policies for the same kind of action."""

    first: Policy
    second: Policy

    def __post_init__(self) -> None:
        if {self.first._continuous, self.second._continuous} == {False, True}:
            raise ValueError(f"{self!r} mixes a discrete action with a continuous one.")

    @property
    def _continuous(self) -> bool | None:
        first = self.first._continuous
        return self.second._continuous if first is None else first

    @property
    def _no_dropout(self) -> str:
        return self.first._no_dropout or self.second._no_dropout

    def _inputs(self) -> dict[str, Any]:
        second = {f"{name} in the second policy": x for name, x in self.second._inputs().items()}
        return self.first._inputs() | second


class Contrast(PolicyPair):
    """The value of one policy less that of another."""

    _null = 0.0

    def _range(self, low: float, high: float) -> tuple[float, float]:
        return range_of_difference(low, high)

    def _name(self, sample: Sample) -> str:
        return f"Difference in mean {_set_by(sample, self)}"

    def _functionals(self, sample: Sample) -> tuple[Functional, ...]:
        return (_functional(sample, [self.first, self.second], [1, -1]),)

    def __repr__(self) -> str:
        return f"{self.first!r} - {self.second!r}"


class PolicyRatio(Ratio, PolicyPair):
    """The value of one policy over that of another."""

    def _name(self, sample: Sample) -> str:
        return f"Ratio of mean {_set_by(sample, self)}"

    def _means(self, sample: Sample) -> tuple[Functional, Functional]:
        both = [self.first, self.second]
        return _functional(sample, both, [1, 0]), _functional(sample, both, [0, 1])

    def __repr__(self) -> str:
        return f"{self.first!r} / {self.second!r}"


def _set_by(sample: Sample, estimand: Estimand) -> str:
    return f"{sample.outcome.name} with {sample.data.treatment_name} set by {estimand!r}"


class _Term(NamedTuple):
    """A policy in a sum."""

    policy: Policy
    sign: int
    acts: np.ndarray  # the rows that it does not leave to current practice


def _functional(sample: Sample, policies: list[Policy], signs: list[int]) -> Functional:
    """The sum of the policies' values, each times its sign."""
    table = sample.data.table
    terms = [_Term(x, sign, ~x._deferred(table)) for x, sign in zip(policies, signs, strict=True)]
    on_logged = _per_row(np.sum([term.sign * ~term.acts for term in terms], axis=0))
    acting = [term for term in terms if term.acts.any()]
    if acting and not isinstance(sample.data, DiscreteData):
        return replace(_of_doses(sample, acting), on_logged=on_logged)
    return replace(_of_arms(sample, acting, sum(signs) - on_logged), on_logged=on_logged)


def _per_row(values: np.ndarray) -> PerRow:
    return 1.0 * values if np.ptp(values) else float(values[0])


def _of_arms(sample: Sample, terms: list[_Term], total: PerRow) -> Functional:
    data = sample.data
    by_arm = np.zeros((len(data), data.arm_count))
    for policy, sign, _ in terms:
        if sign:
            assert isinstance(data, DiscreteData)
            by_arm += sign * policy._probabilities(data.table, data.arms)
    return Functional.of_arms(sample, by_arm, total)


def _of_doses(sample: Sample, terms: list[_Term]) -> Functional:
    normals = []
    for policy, _, _ in terms:
        mean, std = policy._normal(sample.data.table)
        if np.ptp(mean) and abs(np.corrcoef(mean, sample.data.action)[0, 1]) > 1 - 1e-9:
            raise ValueError(
                f"The mean of {policy!r} follows the dose that was taken. A policy must depend "
                "on the covariates alone, so shift a prediction of the dose instead."
            )
        normals.append((mean, std))
    if all(term.acts.all() for term in terms):
        return Functional.of_doses(sample, normals, [term.sign for term in terms])
    signs = np.column_stack([term.sign * term.acts for term in terms])
    return Functional.pieced(
        [
            (Functional.of_doses(sample, normals, each.tolist()), (signs == each).all(axis=1))
            for each in np.unique(signs, axis=0)
        ]
    )
