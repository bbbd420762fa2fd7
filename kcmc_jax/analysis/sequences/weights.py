"""The weights with which units arrive in each period, and the score that they give the terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kcmc_jax.analysis.sequences.recursions import Terms
from kcmc_jax.analysis.sequences.steps import Step
from kcmc_jax.support.least_squares import weighted_gram


@dataclass(frozen=True, kw_only=True, eq=False)
class Path:
    """A policy's steps on one split, as they are weighted for one population."""

    steps: Sequence[Step]
    start: np.ndarray  # the population's weight on each unit
    taken: Sequence[np.ndarray]  # in each period, the chances that the estimate divides by
    states: Sequence[np.ndarray] | None  # each period's covariates, if they are all its history

    def within(self, members: np.ndarray) -> Self:
        """The path of some units. Chances that were balanced for all would not serve those."""
        fitted = [step.period.taken for step in self.steps]
        return replace(self, start=self.start * members, taken=fitted)

    def scores(self, terms: Terms) -> np.ndarray:
        """One value a unit, whose mean over that of `start` is the bound."""
        scores = self.start * terms.value
        arrivals = self._arrivals(terms if terms.carries_factors else None)
        for (step, arrival, ratio), term in zip(arrivals, terms.periods, strict=True):
            scores[step.period.units] += arrival * (ratio * term.residual + term.correction)
        return scores

    def arrivals(self) -> list[np.ndarray]:
        """The weight of each period's rows before its decision, with no hidden confounding."""
        return [arrival for _, arrival, _ in self._arrivals(None)]

    def weights(self, terms: Terms | None = None) -> Iterator[np.ndarray]:
        """After each period, every unit's weight, under the worst case of the `terms` if given.

        A unit whose episode is over keeps the weight that it had.
        """
        weights = np.zeros(len(self.start))
        for k, (step, arrival, ratio) in enumerate(self._arrivals(terms)):
            factor = 1.0 if terms is None else terms.periods[k].factor
            weights = weights.copy()
            weights[step.period.units] = arrival * ratio * factor * step.period.follow_up.weight
            yield weights

    def _arrivals(self, terms: Terms | None) -> Iterator[tuple[Step, np.ndarray, np.ndarray]]:
        arrival = self.start
        for k, (step, taken) in enumerate(zip(self.steps, self.taken, strict=True)):
            if k and self.states is not None:
                arrival = by_state(arrival, step, self.states[k], self.start)
            ratio = step.chosen / taken
            yield step, arrival, ratio
            factor = 1.0 if terms is None else terms.periods[k].factor
            arrival = (arrival * ratio * factor * step.period.follow_up.weight)[
                step.period.continues
            ]


def by_state(arrival: np.ndarray, step: Step, state: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The weights' projection on the present state, among the population's units.

    A product of ratios grows without limit. If the state is the whole history, only its mean in
    each state matters. The projection keeps the weighted total of each cell and of each column, so
    any error of the value that lies in those cancels as it would under the product itself.
    """
    period = step.period
    weight = period.weight * (start[period.units] > 0)
    sizes = np.bincount(step.cells, weight)
    columns = np.column_stack([arrival, state])
    sums = np.column_stack([np.bincount(step.cells, weight * x) for x in columns.T])
    means = (sums / np.where(sizes > 0, sizes, 1)[:, None])[step.cells]
    gram = weighted_gram(columns - means, weight)
    slopes = np.linalg.solve(gram[1:, 1:] + np.eye(state.shape[1]), gram[1:, 0])
    return (weight > 0) * (means[:, 0] + (state - means[:, 1:]) @ slopes)
