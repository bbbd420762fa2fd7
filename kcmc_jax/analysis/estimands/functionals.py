"""The linear functionals of the potential outcomes, from which every estimand is built."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from kcmc_jax.analysis.data import Data, DiscreteData
from kcmc_jax.support.normal import normal_density

# Two policies that agree but for rounding have no contrast.
_ROUNDING = 1e-12
Normal = tuple[np.ndarray, np.ndarray]  # a mean and a standard deviation for each row


@dataclass(frozen=True, kw_only=True)
class Functional:
    """E[Σₜ π(t|X)·Y(t)], where π may be signed, and is 0 outside the subgroup."""

    target: np.ndarray  # (n,) π at the action taken, and 0 where the outcome is missing
    by_arm: np.ndarray  # (n, K) π at every arm; K is 0 for a continuous action
    masses: np.ndarray  # (2, n) the total of π's positive part and of its negative part
    total: float  # Σₜ π within the subgroup: 1 for a policy, and 0 for a contrast

    @classmethod
    def of_arms(cls, data: DiscreteData, by_arm: np.ndarray, total: float) -> Self:
        """The functional with these weights on the arms, of shape (n, K) or (K,)."""
        by_arm = np.where(np.abs(by_arm) < _ROUNDING, 0.0, by_arm) * data.subgroup[:, None]
        masses = np.stack([np.maximum(sign * by_arm, 0).sum(axis=1) for sign in (1, -1)])
        return cls(
            target=data.at_action(by_arm) * data.observed, by_arm=by_arm, masses=masses, total=total
        )

    @classmethod
    def of_doses(cls, data: Data, first: Normal, second: Normal | None = None) -> Self:
        """The functional of a normal density of the dose, or of the difference of two."""
        target, masses = normal_density(data.action, *first), np.array([[1.0], [0.0]])
        if second is not None:
            target = target - normal_density(data.action, *second)
            masses = np.stack([_total_variation(*first, *second)] * 2)
        return cls(
            target=target * data.subgroup,
            by_arm=np.empty((len(data), 0)),
            masses=masses * data.subgroup,
            total=float(second is None),
        )

    @classmethod
    def combining(cls, data: DiscreteData, parts: Sequence[Self], weights: Sequence[float]) -> Self:
        """A linear combination of functionals."""
        by_arm = np.tensordot(weights, [part.by_arm for part in parts], 1)
        return cls.of_arms(data, by_arm, float(np.dot(weights, [part.total for part in parts])))

    def within(self, members: np.ndarray) -> Self:
        """The same on some of the rows, and 0 on the others."""
        by_arm, masses = self.by_arm * members[:, None], self.masses * members
        return replace(self, target=self.target * members, by_arm=by_arm, masses=masses)

    @property
    def arms_used(self) -> np.ndarray:
        """Which arms π puts mass on, where a continuous action counts as a single arm."""
        return np.abs(self.by_arm).max(axis=0) > 0 if self.by_arm.size else np.ones(1, bool)

    @property
    def is_logged(self) -> bool:
        """Whether each sign of π falls on the action of some row."""
        return all(rows.any() for rows, _ in self.parts())

    def parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each sign that π takes: the rows whose action has it, and its mass on every row."""
        signs = zip((self.target > 0, self.target < 0), self.masses, strict=True)
        return [(rows, mass) for rows, mass in signs if mass.any()]


def _total_variation(
    mean: np.ndarray, std: np.ndarray, other_mean: np.ndarray, other_std: np.ndarray
) -> np.ndarray:
    """The mass of the positive part of the difference of two normal densities."""
    m, s = (other_mean - mean) / std, other_std / std
    # In the first one's units the densities cross where (s² − 1)·z² + 2m·z − m² − 2s²·log s = 0.
    a, c = s**2 - 1, -(m**2) - 2 * s**2 * np.log(s)
    q = -(m + np.copysign(np.sqrt(m**2 - a * c), m))
    with np.errstate(divide="ignore", invalid="ignore"):  # equal spreads cross once, or nowhere
        near, far = (ndtr(z) - ndtr((z - m) / s) for z in (c / q, q / a))
    return np.nan_to_num(np.abs(near - far))
