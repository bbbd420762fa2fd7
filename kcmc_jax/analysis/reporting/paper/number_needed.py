"""The number needed to treat, which is 1 over a difference in risk."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import ATE, RiskRatio
from kcmc_jax.analysis.estimation.pooled import parts_of, pooled
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.analysis.reporting.exports import ByLevel, Printed, Tabular
from kcmc_jax.analysis.reporting.layout import Layout
from kcmc_jax.analysis.reporting.summary import Wording

_BY_LEVEL = ("lower", "upper", "lower_ci", "upper_ci", "opposite", "opposite_ci")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NumberNeeded(Tabular, Printed):
    """How many must be treated for one event more, or for one fewer. All numbers are positive.

    Where the effect's bounds hold 0, the number runs from `lower` up to infinity, and comes back
    from there as a number for the opposite effect, down to `opposite` (Altman, 1998).

    Attributes:
        direction: 1 if the treatment adds events by the estimate, and −1 if it prevents them.
        estimate: with no hidden confounding.
        lower, upper, lower_ci, upper_ci: the bounds and the interval at each of the `levels`. An
            upper one is `inf` where the effect may be 0.
        opposite, opposite_ci: the least number for the opposite effect that the bounds allow, and
            that the interval does; `inf` where they rule that effect out.
    """

    direction: int
    estimate: float
    levels: ByLevel
    lower: ByLevel
    upper: ByLevel
    lower_ci: ByLevel
    upper_ci: ByLevel
    opposite: ByLevel
    opposite_ci: ByLevel
    _name: str
    _wording: Wording

    def _columns(self) -> dict[str, Any]:
        estimate = {"level": self.levels, "estimate": np.full(len(self.levels), self.estimate)}
        return estimate | {name: getattr(self, name) for name in _BY_LEVEL}

    def _layout(self) -> Layout:
        wording = self._wording
        own, other = ("more", "fewer")[:: self.direction]

        def span(low: float, high: float, opposite: float) -> str:
            back = f" to {_shown(opposite)} ({other})" if opposite < math.inf else ""
            return f"{_shown(low)} to {_shown(high)}{back}"

        table = [[wording.parameter or "model", "bounds", f"{wording.confidence} interval"]]
        for k, level in enumerate(self.levels):
            bounds = span(self.lower[k], self.upper[k], self.opposite[k])
            interval = span(self.lower_ci[k], self.upper_ci[k], self.opposite_ci[k])
            table.append([f"{level:g}" if wording.parameter else "Box", bounds, interval])
        sentence = f"Each is the number to treat for one event {own}."
        if np.isfinite(self.opposite_ci).any():
            sentence += (
                " Where the effect may be 0, the range passes through infinity to the numbers for "
                f"one event {other}."
            )
        return Layout(
            title=f"Number needed to treat: {self._name}",
            finding=(
                f"With no hidden confounding, treating {_shown(self.estimate)} gives one event "
                f"{own}."
            ),
            heading=[],
            table=table,
            sentence=sentence,
            warnings=(),
            notes=(),
        )


def _shown(number: float) -> str:
    return "infinity" if math.isinf(number) else f"{number:,.{1 if number < 100 else 0}f}"


def why_no_number(curve: SensitivityCurve) -> str:
    """Why a result has no number needed to treat, if it has none."""
    outcome = curve.sample.outcome
    if not outcome.is_indicator:
        return (
            "number_needed_to_treat() needs an outcome of 0 and 1, or the risk(t) of a "
            f"TimeToEvent, and {outcome.name!r} is neither."
        )
    if curve.estimand._null == 0 or (isinstance(curve.estimand, RiskRatio) and parts_of(curve)):
        return ""
    return (
        "number_needed_to_treat() needs a difference in risk, such as ATE() or that of two "
        f"policies, and not {curve.estimand!r}."
    )


def find_number_needed(curve: SensitivityCurve, wording: Wording) -> NumberNeeded:
    if reason := why_no_number(curve):
        raise ValueError(reason)
    if isinstance(ratio := curve.estimand, RiskRatio):
        difference = ATE(ratio.treated, ratio.control)
        curve = pooled([part.asking(difference, part.nuisances) for part in parts_of(curve)])
    fields = curve.fields()
    direction = 1 if curve.estimate >= 0 else -1
    far, near = ("upper", "lower")[::direction]
    numbers = {}
    for end in "", "_ci":
        numbers[f"lower{end}"] = _inverse(direction * fields[far + end])
        numbers[f"upper{end}"] = _inverse(direction * fields[near + end])
        numbers[f"opposite{end}"] = _inverse(-direction * fields[near + end])
    return NumberNeeded(
        direction=direction,
        estimate=float(_inverse(np.abs(curve.estimate))),
        levels=fields["levels"],
        _name=curve.name,
        _wording=wording,
        **numbers,
    )


def _inverse(difference: np.ndarray) -> np.ndarray:
    """1 over a positive difference, and infinity for any other."""
    return np.where(difference > 0, 1 / np.where(difference > 0, difference, 1), np.inf)
