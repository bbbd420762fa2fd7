"""The evaluation of a trained policy on the held-out rows."""

from dataclasses import dataclass, field
from typing import Any

from kcmc_jax.analysis.estimands import Estimand, Policy
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.stages import run_stages
from kcmc_jax.decision_rules.costs import NetGain, NetValue, chances_of
from kcmc_jax.decision_rules.learned import LearnedPolicy
from kcmc_jax.decision_rules.subgroup_policy import SubgroupPolicy
from kcmc_jax.decision_rules.training import Goal, Trained
from kcmc_jax.decision_rules.verdict import Verdict
from kcmc_jax.models import Model
from kcmc_jax.support.warning import Doubt


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The held-out rows, whose fits serve the policies of all levels."""

    sample: Sample
    goal: Goal
    can_keep_baseline: bool  # False if it costs more than the cap
    settings: Settings
    record: dict[str, Any]
    subgroup_column: str | None
    store: FitStore = field(default_factory=FitStore)

    def of(self, trained: Trained, model: Model) -> LearnedPolicy:
        """Analyse a trained policy, and choose between it and the baseline."""
        data = self.sample.data
        baseline = self.goal.baseline
        report = self._report(trained.policy, model)
        verdict = Verdict(self.sample, self.goal, trained.policy, report, self.can_keep_baseline)
        acting = self._within_subgroup(trained.policy)
        lower, lower_ci = verdict.worst_gain
        if baseline is not None and verdict.keeps_baseline:
            acting = baseline
            lower = lower_ci = 0.0

        warnings = []
        if trained.failure:
            message = "A solve failed in training, so the rule may not be the best."
            warnings.append(Doubt("not_converged", f"{message} {trained.failure}"))
        warnings += data.warnings if report is None else report.warnings
        if verdict.keeps_baseline:
            # A rule that hardly departs from the baseline has one, and nothing rests on it.
            warnings = [doubt for doubt in warnings if doubt.code != "fragile_bound"]
        notes = [*trained.notes, *(data.notes if report is None else report.notes)]
        if isinstance(acting, SubgroupPolicy) and not acting.warning:
            notes.append(f"Where {acting.column!r} is false, it is {acting.baseline!r}.")
        elif isinstance(acting, SubgroupPolicy) and acting.warning and acting is not baseline:
            warnings.append(acting.warning)
        lines = [
            f"A policy for {data.treatment_name}, learned on {self.record['training_rows']:,} rows "
            f"under {model!r} and evaluated on {len(data):,} others.",
            *verdict.lines(),
            *(f"Note: {note}" for note in notes),
        ]
        costs = self.goal.costs
        return LearnedPolicy(
            lower=lower,
            lower_ci=lower_ci,
            improved=verdict.improved,
            mean_cost=None if costs is None else costs.mean_of(acting, self.sample),
            arms=data.labels,
            history=trained.history,
            warnings=tuple(warnings),
            settings=({} if report is None else report.settings) | self.record | trained.record,
            report=report,
            _acting=acting,
            _summary="\n".join(lines),
        )

    def _report(self, policy: Policy, model: Model) -> Report | None:
        """The analysis of the policy, or of its gain; None if no row tells it from the baseline."""
        baseline = self.goal.baseline
        estimand: Estimand = policy
        if baseline is not None:
            estimand = policy - baseline
            (difference,) = estimand._functionals(self.sample)
            if not (difference.is_logged and difference.target.any()):
                return None
        if self.goal.is_net:
            estimand = self._net_of_costs(estimand, policy)
        return run_stages(self.sample, estimand, model, self.settings, self.store)

    def _net_of_costs(self, gross: Estimand, policy: Policy) -> Estimand:
        goal = self.goal
        assert goal.costs is not None
        chances = chances_of(policy, self.sample)
        if goal.baseline is not None:
            chances -= chances_of(goal.baseline, self.sample)
        paid = (chances * goal.costs.by_action(self.sample)).sum(axis=1)
        kind = NetValue if goal.baseline is None else NetGain
        return kind(gross, -goal.direction * paid)

    def _within_subgroup(self, rule: Policy) -> Policy:
        if self.sample.data.arguments["subgroup"] is None:
            return rule
        outside = self.goal.baseline if self.subgroup_column else None
        return SubgroupPolicy(rule, self.subgroup_column, outside)
