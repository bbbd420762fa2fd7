"""The sensitivity curve of a sequence, from the scores of one policy or of two."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.analysis.estimands.base import Which
from kcmc_jax.analysis.estimands.ratios import Ratio
from kcmc_jax.analysis.estimation.ends import Bound
from kcmc_jax.analysis.estimation.estimates import estimate_bound
from kcmc_jax.analysis.estimation.rare_events import Leeway, RareSide, rare_sides
from kcmc_jax.analysis.estimation.scores import Scores
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.sequences import recursions
from kcmc_jax.analysis.sequences.recursions import Terms
from kcmc_jax.analysis.sequences.support import Support
from kcmc_jax.analysis.sequences.weights import Path
from kcmc_jax.models import Model
from kcmc_jax.models.base import is_open
from kcmc_jax.solvers import Solver
from kcmc_jax.support.threads import fitting_context, parallel_map

Confounding = Literal["lasting", "memoryless"]

# Terms are kept up to this many rows in all, 320 MB, and beyond that are solved again.
_MOST_KEPT = 13_000_000


@dataclass(frozen=True, kw_only=True)
class SequenceCurve(SensitivityCurve):
    """Its sample holds the units. Two policies are bounded apart."""

    policies: Sequence[Policy]
    paths: Sequence[Sequence[Path]]  # for each policy, one for each repeat
    periods: Sequence[str]  # as messages name them
    confounding: Confounding
    totals: tuple[float, float]  # the least and the greatest that a policy could have
    solver: Solver
    _terms: dict[tuple[int, float | None, int], list[Terms]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        population = self.sample.population
        name = self.estimand._name(self.sample)
        if len(self.periods) > 1:
            name += f", over {len(self.periods)} periods"
        if not population.has_all_rows:
            name += f", in a subgroup of {population.size:,} units"
        return name

    @property
    def limits(self) -> tuple[float, float]:
        return self.estimand._range(*self.totals)

    def within(self, members: np.ndarray) -> Self:
        """The curve of some units. It shares the solves, which hold given any history."""
        paths = [[path.within(members) for path in repeats] for repeats in self.paths]
        return replace(self, sample=self.sample.within(members), paths=paths, _bounds={})

    def terms(self, policy: int, level: float | None, sign: int) -> list[Terms]:
        """Each repeat's terms for one side of a policy's value, times the sign of that side."""
        if (kept := self._terms.get((policy, level, sign))) is not None:
            return kept

        def solve(path: Path) -> Terms:
            if not sign:
                return recursions.unconfounded(path.steps)
            recursion = (
                recursions.lasting if self.confounding == "lasting" else recursions.memoryless
            )
            return recursion(path.steps, self.at(level), sign, self.solver)

        paths = self.paths[policy]
        with fitting_context(self.n_jobs):
            found = parallel_map(solve, paths)
        size = len(paths) * sum(len(step.period) for step in paths[0].steps)
        if (not sign or level in self.levels) and (len(self._terms) + 1) * size <= _MOST_KEPT:
            self._terms[policy, level, sign] = found
        return found

    def is_moved(self, policy: int, level: float | None) -> bool:
        """Whether the model lets a policy's value differ from its estimate."""
        steps = self.paths[policy][0].steps
        return is_open(self.at(level)) and not all(step.is_logged for step in steps)

    @cached_property
    def supports(self) -> list[Support]:
        return [Support.of(paths, self.sample.design) for paths in self.paths]

    @cached_property
    def final_weights(self) -> list[np.ndarray]:
        """The weight that each policy's estimate puts on each unit, times its sampling weight."""
        finals = ([list(path.weights())[-1] for path in paths] for paths in self.paths)
        return [self.sample.design.weight * np.maximum(np.mean(x, axis=0), 0) for x in finals]

    def _estimate(self, level: float | None, sign: int) -> tuple[Bound, np.ndarray]:
        def score(which: Which, side: int) -> list[Scores]:
            assert isinstance(which, int)
            scores = self._scores(which, level, side)
            if isinstance(self.estimand, Ratio) or len(self.policies) == 1:
                return scores
            return [
                Scores(values=first.values - second.values, failure=first.failure or second.failure)
                for first, second in zip(scores, self._scores(1, level, -side), strict=True)
            ]

        bound, influence = estimate_bound(self.estimand, self.sample, score, sign, sharpen=False)
        low, high = self.limits
        if sign and bound.standard_error > high - low:
            # Worst cases that compound leave mere noise, which may even lie on the wrong side.
            bound = replace(bound, value=low if sign == 1 else high)
        return bound, influence

    def _scores(self, policy: int, level: float | None, sign: int) -> list[Scores]:
        if not (sign and self.is_moved(policy, level)):
            level = None
            sign = 0
        pairs = zip(self.paths[policy], self.terms(policy, level, sign), strict=True)
        return [Scores(values=(sign or 1) * path.scores(x), failure=x.failure) for path, x in pairs]

    def _shortfall(self, model: Model | None, sign: int) -> float:
        return sum(
            side.shortfall(sign, self.confidence, self._leeway(policy, model))
            for policy, side in self._rare_sides
        )

    @cached_property
    def _rare_sides(self) -> list[tuple[int, RareSide]]:
        def signed_weights(policy: int) -> np.ndarray:
            return (-1) ** policy * self.final_weights[policy]

        return [
            (policy, side)
            for policy in range(len(self.policies))
            for side in rare_sides(self.sample, self.estimand, partial(signed_weights, policy))
        ]

    def _leeway(self, policy: int, model: Model | None) -> Leeway:
        """The mean factors by which the model can move the chance of a rare total.

        A lasting cause acts in every period. Otherwise an event is moved by one period alone, that
        in which it comes, and what the history foretells of it shows in the standard error.
        """
        if model is None:
            return Leeway()
        weights = self.final_weights[policy]
        gamma = float(model.level)
        factors = np.ones((2, len(weights)))
        for step in self.paths[policy][0].steps:
            hidden = step.hidden_share(model, step.period.taken)
            own = 1 + np.outer([1 / gamma - 1, gamma - 1], hidden)
            units = step.period.units
            factors[:, units] = own * factors[:, units] if self.confounding == "lasting" else own
        least, most = np.average(factors, axis=1, weights=weights).tolist()
        return Leeway(least=least, most=most)
