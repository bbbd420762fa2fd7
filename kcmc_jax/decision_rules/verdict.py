"""What the held-out rows say of a learned rule, and that in words."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kcmc_jax.analysis.estimands import Logged, Policy
from kcmc_jax.analysis.reporting.display import number_format
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.decision_rules.costs import Costs, chances_of, mean_in_population
from kcmc_jax.decision_rules.descriptions import percent
from kcmc_jax.decision_rules.training import Goal

_WIDTH = 100
_NEAR = 0.02  # two mean costs that differ by less than this share are not told apart
_CONDITION = "If hidden confounding stays within the model,"


@dataclass(frozen=True)
class Verdict:
    """`report` is that of the rule's value or gain; None if no row tells it from the baseline."""

    sample: Sample
    goal: Goal
    rule: Policy
    report: Report | None
    can_keep_baseline: bool

    @property
    def worst_gain(self) -> tuple[float, float]:
        """The bound and its interval's end on the unfavourable side, signed so more is better."""
        if self.report is None:
            return -math.inf, -math.inf
        if self.goal.direction == 1:
            return float(self.report.lower[0]), float(self.report.lower_ci[0])
        return -float(self.report.upper[0]), -float(self.report.upper_ci[0])

    @property
    def improved(self) -> bool | None:
        return None if self.goal.baseline is None else self.worst_gain[1] > 0

    @property
    def keeps_baseline(self) -> bool:
        return self.improved is False and self.can_keep_baseline

    def lines(self) -> list[str]:
        paragraphs = [f"{self._opening()} {self._bound()}".strip(), " ".join(self._use())]
        return [
            textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
            for text in paragraphs
            if text
        ]

    def _opening(self) -> str:
        baseline = self.goal.baseline
        if baseline is None:
            return ""
        name = (
            f"{baseline!r}, which is current practice" if baseline == Logged() else repr(baseline)
        )
        if self.improved:
            return f"It beats the baseline, {name}."
        if self.keeps_baseline:
            return f"Nothing beat the baseline, so this policy is {name}."
        return (
            f"The baseline, {baseline!r}, costs more than max_cost and cannot be kept. So this "
            "policy is the learned rule, though that was not shown to beat it."
        )

    def _bound(self) -> str:
        report = self.report
        if report is None:
            return "The held-out rows cannot tell the learned rule from it."
        direction = self.goal.direction
        show = number_format(report)
        # A gain is told by its size, and any other number in the outcome's own direction.
        worst, noisy = (show(x if self.improved else direction * x) for x in self.worst_gain)
        with_noise = f"or {noisy} with {report._wording.confidence} confidence"
        mean = f"mean {self.sample.outcome.name}"
        if self.goal.is_net:
            mean += f" {'less' if direction == 1 else 'plus'} costs"
        if not self.sample.population.has_all_rows:
            mean += " in the subgroup"
        if self.goal.baseline is None:
            return f"{_CONDITION} it gives a {mean} of {worst} in the worst case, {with_noise}."
        if self.improved:
            verb = "raises" if direction == 1 else "lowers"
            return f"{_CONDITION} it {verb} the {mean} by at least {worst}, {with_noise}."
        change = f"would change the {mean} by {worst} in the worst case, {with_noise}"
        better = "" if direction == 1 else ", where lower is better"
        return f"{_CONDITION} the learned rule {change}{better}."

    def _use(self) -> Iterator[str]:
        """How often the rule takes each action on the held-out rows, and what that costs."""
        sample = self.sample
        if sample.data.labels is None:
            return
        chances = chances_of(self.rule, sample)
        *of_arms, deferred = (mean_in_population(sample, x[:, None]) for x in chances.T)
        shares = [f"{sample.data.describe_arm(k)} for {percent(x)}" for k, x in enumerate(of_arms)]
        if deferred:
            shares.append(f"current practice for {percent(deferred)}")
        subject = "the learned rule would choose" if self.keeps_baseline else "it chooses"
        yield f"On the held-out rows {subject} {', '.join(shares)}."
        if self.goal.costs is not None:
            yield from self._spending(self.goal.costs, chances)

    def _spending(self, costs: Costs, chances: np.ndarray) -> Iterator[str]:
        sample = self.sample
        by_action = costs.by_action(sample)
        # A network's chances are never quite 0.
        spent = mean_in_population(sample, chances.round(6) * by_action)
        parts = [f"Its mean cost there is {_amount(spent)}"]
        if costs.cap is not None:
            parts.append(f"the cap is {_amount(costs.cap)}")
        if self.goal.baseline is not None:
            parts.append(f"the baseline's is {_amount(costs.mean_of(self.goal.baseline, sample))}")
        yield f"{'; '.join(parts)}."
        if costs.cap is None or self.keeps_baseline:
            return
        likeliest = np.take_along_axis(by_action, chances.argmax(axis=1)[:, None], axis=1)
        if not math.isclose(sure := mean_in_population(sample, likeliest), spent, rel_tol=_NEAR):
            yield (
                "It randomises to meet the cap, so draw each action from predict_proba(). The "
                f"likeliest arms, which predict() gives, would cost {_amount(sure)}."
            )


def _amount(cost: float) -> str:
    return f"{cost:z,.0f}" if 1e3 <= abs(cost) < 1e15 else f"{cost:z.3g}"
