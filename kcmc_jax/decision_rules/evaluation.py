"""The evaluation of a trained policy on the held-out rows."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.reporting.display import number_format
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.stages import run_stages
from kcmc_jax.decision_rules.learned import LearnedPolicy
from kcmc_jax.decision_rules.network_policy import NetworkPolicy
from kcmc_jax.decision_rules.subgroup_policy import SubgroupPolicy
from kcmc_jax.decision_rules.training import Trained
from kcmc_jax.models import Model
from kcmc_jax.support.warning import Doubt

_WIDTH = 100


@dataclass(frozen=True)
class Evaluation:
    """The held-out rows, whose fits serve the policies of all levels."""

    sample: Sample
    baseline: Policy | None
    direction: int  # 1 if a higher outcome is better, and −1 if a lower one is
    settings: Settings
    record: dict[str, Any]
    subgroup_column: str | None
    store: FitStore = field(default_factory=FitStore)

    def of(self, trained: Trained, model: Model) -> LearnedPolicy:
        """Analyse a trained policy, and choose between it and the baseline."""
        data = self.sample.data
        baseline = self.baseline
        report = self._report(trained.policy, model)
        improved = None
        if baseline is not None:
            improved = report is not None and _worst_gain(report, self.direction)[1] > 0
        acting: Policy = self._within_subgroup(trained.policy)
        lower = lower_ci = 0.0
        if baseline is not None and not improved:
            acting = baseline
        elif report is not None:
            lower, lower_ci = _worst_gain(report, self.direction)

        warnings = []
        if trained.failure:
            message = "A solve failed in training, so the rule may not be the best."
            warnings.append(Doubt("not_converged", f"{message} {trained.failure}"))
        warnings += data.warnings if report is None else report.warnings
        if acting is not baseline and isinstance(acting, SubgroupPolicy) and acting.warning:
            warnings.append(acting.warning)
        lines = [
            f"A policy for {data.treatment_name}, learned on {self.record['training_rows']:,} rows "
            f"under {model!r} and evaluated on {len(data):,} others.",
            textwrap.fill(
                _finding(report, baseline, improved, self.sample, self.direction), _WIDTH
            ),
            *(f"Note: {note}" for note in (data.notes if report is None else report.notes)),
            *_scope(acting),
        ]
        return LearnedPolicy(
            lower=lower,
            lower_ci=lower_ci,
            improved=improved,
            arms=trained.policy.arms,
            history=trained.history,
            warnings=tuple(warnings),
            settings=({} if report is None else report.settings) | self.record,
            report=report,
            _acting=acting,
            _summary="\n".join(lines),
        )

    def _report(self, policy: Policy, model: Model) -> Report | None:
        """The analysis of the policy, or of its gain; None if no row tells it from the baseline."""
        if self.baseline is None:
            return run_stages(self.sample, policy, model, self.settings, self.store)
        gain = policy - self.baseline
        (difference,) = gain._functionals(self.sample)
        if not (difference.is_logged and difference.target.any()):
            return None
        return run_stages(self.sample, gain, model, self.settings, self.store)

    def _within_subgroup(self, rule: NetworkPolicy) -> Policy:
        if self.sample.data.arguments["subgroup"] is None:
            return rule
        outside = self.baseline if self.subgroup_column else None
        return SubgroupPolicy(rule, self.subgroup_column, outside)


def _worst_gain(report: Report, direction: int) -> tuple[float, float]:
    """The bound and its interval's end on the unfavourable side, signed so that more is better."""
    if direction == 1:
        return float(report.lower[0]), float(report.lower_ci[0])
    return -float(report.upper[0]), -float(report.upper_ci[0])


def _scope(acting: Policy) -> list[str]:
    if not isinstance(acting, SubgroupPolicy) or acting.warning:
        return []
    return [f"Note: Where {acting.column!r} is false, it is {acting.baseline!r}."]


def _finding(
    report: Report | None,
    baseline: Policy | None,
    improved: bool | None,
    sample: Sample,
    direction: int,
) -> str:
    kept = f"Nothing beat the baseline, so this policy is {baseline!r}."
    if report is None:
        return f"{kept} The held-out rows cannot tell the learned rule from it."
    show = number_format(report)
    # A gain is told by its size, and any other number in the outcome's own direction.
    worst, noisy = (show(x if improved else direction * x) for x in _worst_gain(report, direction))
    with_noise = f"or {noisy} with {report._wording.confidence} confidence"
    mean = f"mean {sample.outcome.name}"
    if not sample.population.has_all_rows:
        mean += " in the subgroup"
    condition = "If hidden confounding stays within the model,"
    if baseline is None:
        return f"{condition} it gives a {mean} of {worst} in the worst case, {with_noise}."
    if improved:
        verb = "raises" if direction == 1 else "lowers"
        gain = f"it {verb} the {mean} by at least {worst}, {with_noise}"
        return f"It beats the baseline, {baseline!r}. {condition} {gain}."
    change = f"would change the {mean} by {worst} in the worst case, {with_noise}"
    return f"{kept} {condition} the learned rule {change}."
