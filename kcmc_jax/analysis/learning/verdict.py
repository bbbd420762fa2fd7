"""The held-out rows' judgement of a learned rule."""

import textwrap
from typing import Any

import numpy as np

from kcmc_jax.analysis.display import confidence, number_format
from kcmc_jax.analysis.estimand import read_estimand
from kcmc_jax.analysis.learning.learned import LearnedPolicy
from kcmc_jax.analysis.learning.rule import Rule
from kcmc_jax.analysis.pipeline import analyze_study
from kcmc_jax.analysis.policies import Policy
from kcmc_jax.analysis.report import Report
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.study import Study
from kcmc_jax.models import Model

_WIDTH = 100


def judge(
    rule: Rule,
    history: np.ndarray,
    failure: str | None,
    baseline: Policy | None,
    study: Study,
    model: Model,
    settings: Settings,
    record: dict[str, Any],
) -> LearnedPolicy:
    """Analyse the rule on the held-out `study`, and choose between it and the baseline."""
    report, lower, lower_ci = None, 0.0, 0.0
    warnings = [f"A solve failed in training, so the rule may not be the best. {failure}"]
    warnings = warnings if failure else []
    if baseline is None or _tells_apart(study, rule, baseline):
        report = analyze_study(
            study, rule if baseline is None else rule - baseline, model, settings
        )
        lower, lower_ci = float(report.lower[0]), float(report.lower_ci[0])
        warnings += report.warnings
    improved, acting = None if baseline is None else lower_ci > 0, rule
    if baseline is not None and not improved:
        acting, lower, lower_ci = baseline, 0.0, 0.0  # type: ignore[assignment]
    lines = [
        f"A policy for {study.treatment_name}, learned on {record['training_rows']:,} rows under "
        f"{model!r} and judged on {len(study):,} others.",
        textwrap.fill(_finding(report, baseline, improved, study), _WIDTH),
        *(f"Note: {note}" for note in (study.notes if report is None else report.notes)),
    ]
    record = ({} if report is None else report.settings) | record
    summary = "\n".join(lines)
    return LearnedPolicy(
        lower,
        lower_ci,
        improved,
        rule.arms,
        history,
        tuple(warnings),
        record,
        report,
        acting,
        summary,
    )


def _tells_apart(study: Study, rule: Rule, baseline: Policy) -> bool:
    """Whether logged actions lie on both sides of the difference between the two policies."""
    try:
        return bool(read_estimand(study, rule - baseline).target.any())
    except ValueError:  # The baseline passed its checks at intake, so only rows can be lacking.
        return False


def _finding(
    report: Report | None, baseline: Policy | None, improved: bool | None, study: Study
) -> str:
    kept = f"Nothing beat the baseline, so this policy is {baseline!r}."
    if report is None:
        return f"{kept} The held-out rows cannot tell the learned rule from it."
    show = number_format(report)
    least = (
        f"at least {show(report.lower[0])}, or {show(report.lower_ci[0])} with "
        f"{confidence(report)} confidence"
    )
    mean = f"mean {study.outcome_name}{'' if study.subgroup.all() else ' in the subgroup'}"
    condition = "If hidden confounding stays within the model,"
    if baseline is None:
        return f"{condition} it gives a {mean} of {least}."
    if improved:
        return f"It beats the baseline, {baseline!r}. {condition} it raises the {mean} by {least}."
    return f"{kept} {condition} the learned rule would change the {mean} by {least}."
