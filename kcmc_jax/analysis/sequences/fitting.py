"""All fits of a sequence: each period's action, each policy's values, and then the weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kcmc_jax.analysis.estimands import Logged, Policy
from kcmc_jax.analysis.nuisance.balancing import Balancer, Stratum
from kcmc_jax.analysis.population import Population
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.sequences.history import History
from kcmc_jax.analysis.sequences.induction import Decision, Regression, decide
from kcmc_jax.analysis.sequences.period_fits import PeriodFit
from kcmc_jax.analysis.sequences.plans import in_period, is_all_logged
from kcmc_jax.analysis.sequences.reading import Trajectories
from kcmc_jax.analysis.sequences.weights import Path, by_state
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.learners.folds import default_repeats, make_splits
from kcmc_jax.models import Model
from kcmc_jax.support.threads import MOST_SHARED_ROWS, parallel_map

# An arm that nobody took is refused in a period that this share of the units reach. The late
# periods of a few long episodes are left to the warning of poor overlap.
_LEAST_REACHING = 0.05
_FEWEST_REACHING = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceFit:
    """The fits with their learners. A result keeps only the `paths`."""

    periods: list[PeriodFit]
    decisions: list[list[Decision]]  # for each policy, and then each period
    paths: list[list[Path]]  # for each policy, and then each repeat


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitter:
    """What the fits depend on. `tick` is told of each period that is done."""

    history: History
    policies: Sequence[Policy]
    model: Model
    is_lasting: bool
    settings: Settings

    @property
    def trajectories(self) -> Trajectories:
        return self.history.trajectories

    @property
    def weights_by_state(self) -> bool:
        """Whether the user has said that the present covariates are a Markov state."""
        return self.history.depth == 0 and not self.is_lasting

    def fit(self, tick: Callable[[], object]) -> SequenceFit:
        settings = self.settings
        units = self.trajectories.units
        count = self.trajectories.panel.period_count
        choices = [[self._choices(policy, k) for policy in self.policies] for k in range(count)]
        repeats = settings.repeats or default_repeats(units.data)
        splits = make_splits(
            units.data, units.outcome.values, settings.folds, settings.seed, repeats
        )

        def fit_period(period: int) -> PeriodFit:
            try:
                fit = PeriodFit.of(self.history, period, splits, settings.clip)
            except ValueError as error:
                where = self.trajectories.panel.describe_period(period)
                error.add_note(f"This concerns the rows of the period {where}.")
                raise
            tick()
            return fit

        periods = parallel_map(fit_period, range(count), self._may_share)
        backward: list[Sequence[Decision | None]] = [[None] * len(self.policies)]
        for k in reversed(range(count)):
            backward.append(self._decisions(k, periods[k], choices[k], backward[-1]))
            tick()
        decisions = [list(filter(None, each)) for each in zip(*backward[::-1], strict=True)]
        paths = parallel_map(self._paths, decisions, self._may_share)
        return SequenceFit(periods=periods, decisions=decisions, paths=paths)

    @property
    def _may_share(self) -> bool:
        """A user's model stays on the caller's thread, whose settings it may depend on."""
        return (
            not self.history.for_users_models and len(self.trajectories.units) <= MOST_SHARED_ROWS
        )

    def _choices(self, policy: Policy, period: int) -> np.ndarray:
        """The chance (n, K) that a policy gives each arm on a period's rows."""
        data = self.trajectories.data
        panel = self.trajectories.panel
        rows = panel.by_period[period]
        taken = data.action[rows, None] == np.arange(data.arm_count)
        policy = in_period(policy, period)
        if isinstance(policy, Logged):
            return taken.astype(float)
        choices = policy._probabilities(data.table.take(rows), data.arms)
        absent = choices.any(axis=0) & ~taken.any(axis=0)
        is_common = len(rows) >= max(_LEAST_REACHING * panel.unit_count, _FEWEST_REACHING)
        if absent.any() and (is_common or period == 0):
            raise ValueError(
                f"No unit has {data.describe_arm(absent.argmax())} at "
                f"{panel.describe_period(period)}, so the data say nothing of {policy!r} there. "
                "Remove that period, or pass a list with one policy for each period, in which "
                "Logged() leaves a period as it was."
            )
        return choices

    def _decisions(
        self,
        period: int,
        fit: PeriodFit,
        choices: list[np.ndarray],
        later: Sequence[Decision | None],
    ) -> list[Decision]:
        model = self.settings.outcome_model
        is_complete = not self.trajectories.courses.is_lost.any()
        needs_fit = [not (is_complete and is_all_logged(policy)) for policy in self.policies]
        shared = None
        if later[0] is None and any(needs_fit):  # the last reward is the same under every policy
            shared = Regression.of(fit, [], np.vstack(choices).sum(axis=0) > 0, model)

        def decision(which: int) -> Decision:
            after = later[which]
            steps = [] if after is None else after.steps
            if needs_fit[which]:
                regression = shared or Regression.of(
                    fit, steps, choices[which].sum(axis=0) > 0, model
                )
            else:
                regression = Regression.constant(fit, steps)
            policy = in_period(self.policies[which], period)
            return decide(
                fit, policy, choices[which], regression, after, self.model, self.is_lasting
            )

        return parallel_map(decision, range(len(self.policies)), self._may_share)

    def _paths(self, decisions: list[Decision]) -> list[Path]:
        """Go forward, and balance each period's chances for the units as they arrive there."""
        start = self.trajectories.units.population.weight
        states = None
        if self.weights_by_state:
            states = [_state(decision.period) for decision in decisions]
        arrival = start
        taken = []
        for k, decision in enumerate(decisions):
            first = decision.steps[0]
            if k and states is not None:
                arrival = by_state(arrival, first, states[k], start)
            taken.append(_balanced(decision, np.maximum(arrival, 0), self.settings.clip))
            pairs = zip(decision.steps, taken[-1], strict=True)
            factor = np.mean([x.chosen / p * x.period.follow_up.weight for x, p in pairs], axis=0)
            arrival = (arrival * factor)[first.period.continues]
        by_repeat = zip(*(decision.steps for decision in decisions), strict=True)
        return [
            Path(steps=steps, start=start, taken=chances, states=states)
            for steps, chances in zip(by_repeat, zip(*taken, strict=True), strict=True)
        ]


def _state(period: PeriodFit) -> np.ndarray:
    learner = period.learner
    return learner.inputs if learner.has_columns else period.data.covariates


def _balanced(decision: Decision, arrival: np.ndarray, clip: float | None) -> list[np.ndarray]:
    """Each repeat's chances of the actions taken, balanced if the default learner fitted them."""
    period = decision.period
    first = decision.steps[0]
    fitted = [step.period.taken for step in decision.steps]
    if first.is_logged or not period.treatment.terms:
        return fitted
    # Losses have weights of their own, so every row that took an arm counts here.
    outcome = replace(decision.regression.outcome, observed=np.ones(len(arrival), bool))
    sample = Sample(period.data, outcome, Population(arrival))
    mass = arrival[:, None] * first.policy[:, period.arms]
    balancer = Balancer(sample, period.learner, period.treatment, decision.regression.fit)
    stratum = partial(Stratum.of, sample)
    balanced = balancer.balanced(fitted, mass.any(axis=0), lambda arm: [stratum(mass[:, arm])])
    return [np.maximum(chances, clip or 0.0) for chances in balanced]
