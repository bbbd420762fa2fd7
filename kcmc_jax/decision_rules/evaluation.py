"""The evaluation of a trained policy on the held-out rows."""

import textwrap
from typing import Any

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.analysis.reporting.display import number_format
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.stages import run_stages
from kcmc_jax.decision_rules.learned import LearnedPolicy
from kcmc_jax.decision_rules.subgroup_policy import SubgroupPolicy
from kcmc_jax.decision_rules.training import Trained
from kcmc_jax.models import Model

_WIDTH = 100


def evaluate_held_out(
    trained: Trained,
    baseline: Policy | None,
    data: Data,
    model: Model,
    settings: Settings,
    record: dict[str, Any],
    subgroup_column: str | None,
) -> LearnedPolicy:
    """Analyse the policy on the held-out `data`, and choose between it and the baseline."""
    policy, report, lower, lower_ci, warnings = trained.policy, None, 0.0, 0.0, []
    if trained.failure:
        warnings.append(
            f"A solve failed in training, so the rule may not be the best. {trained.failure}"
        )
    if baseline is None or _tells_apart(data, policy, baseline):
        report = run_stages(
            data, policy if baseline is None else policy - baseline, model, settings
        )
        lower, lower_ci = float(report.lower[0]), float(report.lower_ci[0])
    warnings += data.warnings if report is None else report.warnings
    improved = None if baseline is None else lower_ci > 0
    acting = policy if baseline is None or improved else baseline
    if acting is baseline:
        lower, lower_ci = 0.0, 0.0
    elif data.arguments["subgroup"] is not None:
        acting = SubgroupPolicy(policy, subgroup_column, baseline if subgroup_column else None)
        warnings += [acting.warning] if acting.warning else []
    lines = [
        f"A policy for {data.treatment_name}, learned on {record['training_rows']:,} rows under "
        f"{model!r} and evaluated on {len(data):,} others.",
        textwrap.fill(_finding(report, baseline, improved, data), _WIDTH),
        *(f"Note: {note}" for note in (data.notes if report is None else report.notes)),
        *_scope(acting),
    ]
    return LearnedPolicy(
        lower=lower,
        lower_ci=lower_ci,
        improved=improved,
        arms=policy.arms,
        history=trained.history,
        warnings=tuple(warnings),
        settings=({} if report is None else report.settings) | record,
        report=report,
        _acting=acting,
        _summary="\n".join(lines),
    )


def _scope(acting: Policy) -> list[str]:
    if not isinstance(acting, SubgroupPolicy) or acting.warning:
        return []
    return [f"Note: Where {acting.column!r} is false, it is {acting.baseline!r}."]


def _tells_apart(data: Data, policy: Policy, baseline: Policy) -> bool:
    """Whether logged actions lie on both sides of the difference between the two policies."""
    (difference,) = (policy - baseline)._functionals(data)
    return difference.is_logged and bool(difference.target.any())


def _finding(
    report: Report | None, baseline: Policy | None, improved: bool | None, data: Data
) -> str:
    kept = f"Nothing beat the baseline, so this policy is {baseline!r}."
    if report is None:
        return f"{kept} The held-out rows cannot tell the learned rule from it."
    show = number_format(report)
    least = (
        f"at least {show(report.lower[0])}, or {show(report.lower_ci[0])} with "
        f"{report._wording.confidence} confidence"
    )
    mean = f"mean {data.outcome_name}{'' if data.subgroup.all() else ' in the subgroup'}"
    condition = "If hidden confounding stays within the model,"
    if baseline is None:
        return f"{condition} it gives a {mean} of {least}."
    if improved:
        return f"It beats the baseline, {baseline!r}. {condition} it raises the {mean} by {least}."
    return f"{kept} {condition} the learned rule would change the {mean} by {least}."
