"""The linear functionals of the potential outcomes, from which every estimand is built."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.support.normal import normal_density, normal_lattice

# Two policies that agree but for rounding have no contrast.
_ROUNDING = 1e-12
Normal = tuple[np.ndarray, np.ndarray]  # a mean and a standard deviation for each row
PerRow = float | np.ndarray  # one number for all rows, or one for each


@dataclass(frozen=True, kw_only=True)
class Functional:
    """E[h(X)·(Σₜ π(t|X)·Y(t) + c·Y + d)] in a population h, where π may be signed.

    The arrays hold h·π. No confounding can move the term c·Y, which is that of `Logged()` and of
    the rows that a policy leaves to current practice, or the known amount d, such as a cost.
    """

    target: np.ndarray  # (n,) π at the action taken, and 0 where the outcome is missing
    by_arm: np.ndarray  # (n, K) π at every arm; for a dose, `target` and then each node's mass
    masses: np.ndarray  # (2, n) the total of π's positive part and of its negative part
    total: PerRow  # Σₜ π before h: 1 where a policy acts, and 0 for a contrast of two that do
    doses: np.ndarray | None = None  # (n, K − 1) the nodes, for a continuous action
    on_logged: PerRow = 0.0  # c
    offset: PerRow = 0.0  # d, in the outcome's unit
    # (n, K) where h·π is fitted, what each row says of its error. It weights the bound at x.
    correction: np.ndarray | None = None

    @classmethod
    def of_arms(cls, sample: Sample, by_arm: np.ndarray, total: PerRow) -> Self:
        """The functional with these weights on the arms, of shape (n, K) or (K,)."""
        population = sample.population
        by_arm = _rounded(by_arm)
        found = cls._of_weighted(sample, by_arm * population.weight[:, None], total)
        if population.correction is None:
            return found
        return replace(found, correction=by_arm * population.correction[:, None])

    @classmethod
    def of_doses(cls, sample: Sample, normals: Sequence[Normal], signs: Sequence[int]) -> Self:
        """The functional of a normal density of the dose, of its negative, or of a difference.

        Every density lends its nodes, whatever its sign, so such functionals share their doses.
        """
        nodes, weights = normal_lattice(len(sample))
        doses = np.hstack([mean[:, None] + std[:, None] * nodes for mean, std in normals])

        def densities(at: np.ndarray) -> list[np.ndarray]:
            return [normal_density(at, mean[:, None], std[:, None]) for mean, std in normals]

        at_taken = densities(sample.data.action[:, None])
        target = np.tensordot(signs, at_taken, 1)[:, 0] * sample.usable
        # At each node, π's share of the densities' sum. That has the sign of π itself.
        at_nodes = densities(doses)
        shares = np.tensordot(signs, at_nodes, 1) / np.sum(at_nodes, axis=0)
        if 1 in signs and -1 in signs:
            masses = np.stack([_total_variation(*normals[0], *normals[1])] * 2)
        else:
            masses = np.array([[1 in signs], [-1 in signs]], float)
        by_arm = np.column_stack([target, shares * np.tile(weights, len(normals))])
        whole = cls(target=target, by_arm=by_arm, masses=masses, total=sum(signs), doses=doses)
        return whole.within(sample.population.weight)

    @classmethod
    def combining(cls, sample: Sample, parts: Sequence[Self], weights: Sequence[float]) -> Self:
        """A linear combination of functionals of arms."""
        by_arm = _rounded(np.tensordot(weights, [part.by_arm for part in parts], 1))
        total, on_logged, offset = (
            sum(weight * getattr(part, name) for weight, part in zip(weights, parts, strict=True))
            for name in ("total", "on_logged", "offset")
        )
        return replace(cls._of_weighted(sample, by_arm, total), on_logged=on_logged, offset=offset)

    @classmethod
    def pieced(cls, parts: Sequence[tuple[Self, np.ndarray]]) -> Self:
        """Each of some functionals of the same doses on its own rows, which together are all."""
        pieces = [functional.within(rows) for functional, rows in parts]
        return replace(
            pieces[0],
            target=np.sum([piece.target for piece in pieces], axis=0),
            by_arm=np.sum([piece.by_arm for piece in pieces], axis=0),
            masses=np.sum([piece.masses for piece in pieces], axis=0),
            total=np.sum([functional.total * rows for functional, rows in parts], axis=0),
        )

    @classmethod
    def _of_weighted(cls, sample: Sample, by_arm: np.ndarray, total: PerRow) -> Self:
        masses = np.stack([np.maximum(sign * by_arm, 0).sum(axis=1) for sign in (1, -1)])
        target = sample.data.at_action(by_arm) * sample.outcome.observed
        return cls(target=target, by_arm=by_arm, masses=masses, total=total)

    def within(self, factor: np.ndarray) -> Self:
        """The same in the population whose weights are multiplied by a mask or by numbers."""
        return replace(
            self,
            target=self.target * factor,
            by_arm=self.by_arm * factor[:, None],
            masses=self.masses * factor,
            correction=None if self.correction is None else self.correction * factor[:, None],
        )

    def logged_weights(self, sample: Sample) -> np.ndarray:
        """The weight c·h on each row's own outcome."""
        return self.on_logged * sample.population.weight

    def rows_read(self, sample: Sample) -> np.ndarray:
        """The rows whose outcomes it puts weight on."""
        return (self.target != 0) | (self.logged_weights(sample) != 0)

    @property
    def arms_used(self) -> np.ndarray:
        """Which arms π puts mass on, where a continuous action counts as a single arm."""
        return np.abs(self.by_arm).max(axis=0) > 0 if self.doses is None else np.ones(1, bool)

    @property
    def is_logged(self) -> bool:
        """Whether each sign of π falls on the action of some row."""
        return all(rows.any() for rows, _ in self.parts())

    def parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each sign that π takes: the rows whose action has it, and its mass on every row."""
        signs = zip((self.target > 0, self.target < 0), self.masses, strict=True)
        return [(rows, mass) for rows, mass in signs if mass.any()]


def arm_uses(functionals: Sequence[Functional]) -> np.ndarray:
    """The (n, K) mass that some functionals together put on each arm, whatever its sign."""
    return np.sum([np.abs(functional.by_arm) for functional in functionals], axis=0)


def _rounded(by_arm: np.ndarray) -> np.ndarray:
    return np.where(np.abs(by_arm) < _ROUNDING, 0.0, by_arm)


def _total_variation(
    mean: np.ndarray, std: np.ndarray, other_mean: np.ndarray, other_std: np.ndarray
) -> np.ndarray:
    """The mass of the positive part of the difference of two normal densities."""
    m = (other_mean - mean) / std
    s = other_std / std
    # In the first one's units the densities cross where (s² − 1)·z² + 2m·z − m² − 2s²·log s = 0.
    a = s**2 - 1
    c = -(m**2) - 2 * s**2 * np.log(s)
    q = -(m + np.copysign(np.sqrt(m**2 - a * c), m))
    with np.errstate(divide="ignore", invalid="ignore"):  # equal spreads cross once, or nowhere
        near, far = (ndtr(z) - ndtr((z - m) / s) for z in (c / q, q / a))
    return np.nan_to_num(np.abs(near - far))
