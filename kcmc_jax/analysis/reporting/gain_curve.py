"""The result of `Report.gain_curve`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from kcmc_jax.analysis.estimands import ATE
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.gain_curve import SHARES, RankedGains, Ranking
from kcmc_jax.analysis.reporting import display
from kcmc_jax.analysis.reporting.exports import BY_LEVEL, Printed, Tabular, json_numbers
from kcmc_jax.analysis.reporting.layout import Layout
from kcmc_jax.analysis.reporting.plots.gain_curve import plot_gain_curve
from kcmc_jax.analysis.reporting.summary import Wording
from kcmc_jax.analysis.screening import policy_doubts
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.kinds import ColumnLike
from kcmc_jax.tables.sources import count_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ByShare = Float[np.ndarray, " m"]
ByLevelAndShare = Float[np.ndarray, "levels m"]
# Below so many independent rows or clusters in an arm, a share's interval is not to be trusted.
_FEWEST_UNITS = 10
_PRINTED_EVERY = 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GainCurve(Tabular, Printed):
    """The gain from treating the top share by a priority; `Report.gain_curve` returns one.

    It is the mean over all rows, against treating nobody, so it runs from 0 to the average effect.

    Attributes:
        estimand: what is bounded, in words.
        share: the m = 101 shares 0, 0.01, …, 1.
        levels: those of the report.
        estimate, standard_error: the curve with no hidden confounding.
        lower, upper: the bounds, with their standard errors in `lower_se` and `upper_se`.
        lower_ci, upper_ci: the outer ends of the two bounds' pointwise intervals.
        warnings, notes: those of the curve itself. The report's own still hold.
    """

    estimand: str
    share: ByShare
    levels: Float[np.ndarray, " levels"]
    estimate: ByShare
    standard_error: ByShare
    lower: ByLevelAndShare
    upper: ByLevelAndShare
    lower_ci: ByLevelAndShare
    upper_ci: ByLevelAndShare
    lower_se: ByLevelAndShare
    upper_se: ByLevelAndShare
    warnings: tuple[Doubt, ...]
    notes: tuple[str, ...]
    _wording: Wording
    _ranked_by: str

    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """Draw the curve with its bounds at one of the `levels`, by default the largest."""
        found = [self._largest] if level is None else np.flatnonzero(self.levels == level)
        if not len(found):
            raise ValueError(f"level must be one of {self.levels.tolist()}, not {level!r}.")
        ends = np.array([self.lower_ci, self.lower, self.upper, self.upper_ci])[:, found[0]]
        level = float(self.levels[found[0]])
        return plot_gain_curve(
            ax, self.share, self.estimate, ends, level, self._wording, self._ranked_by
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain JSON."""
        arrays = ("share", "levels", "estimate", "standard_error", *BY_LEVEL)
        return {
            "estimand": self.estimand,
            **{name: json_numbers(getattr(self, name)) for name in arrays},
            "warnings": [str(doubt) for doubt in self.warnings],
            "warning_codes": [doubt.code for doubt in self.warnings],
            "notes": list(self.notes),
        }

    @property
    def _largest(self) -> int:
        return int(np.argsort(self.levels)[-1])

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"level": self.levels[:, None], "share": self.share}
        columns |= {name: getattr(self, name) for name in ("estimate", "standard_error", *BY_LEVEL)}
        return {name: np.broadcast_to(x, self.lower.shape).flatten() for name, x in columns.items()}

    def _layout(self) -> Layout:
        """Each tenth, at the largest level."""
        error = float(self.standard_error[_PRINTED_EVERY])
        show = display.digits_for(float(np.abs(self.estimate).max()), error)
        top = self._largest
        table = [["share", "estimate", "lower", "upper", f"{self._wording.confidence} interval"]]
        for k in range(_PRINTED_EVERY, len(self.share), _PRINTED_EVERY):
            numbers = map(show, (self.estimate[k], self.lower[top, k], self.upper[top, k]))
            ends = f"{show(self.lower_ci[top, k])} to {show(self.upper_ci[top, k])}"
            table.append([f"{self.share[k]:.0%}", *numbers, ends])
        return Layout(
            title=self.estimand,
            heading=[f"Model {self._wording.model!r}"],
            table=table,
            sentence=(
                f"The bounds are those{self._wording.where(self.levels[top]) or ' of the Box'}. "
                "Each interval holds at its own share, and for a priority that was not fitted to "
                "these outcomes. to_pandas() has every share and level."
            ),
            warnings=self.warnings,
            notes=self.notes,
        )


def find_gain_curve(curve: Curve, wording: Wording, priority: ColumnLike) -> GainCurve:
    _check_supported(curve)
    sample = curve.sample
    table = sample.data.table.anew()
    source = table.resolve(priority)
    if not isinstance(source, str) and count_rows(source) is None:
        raise TypeError(
            "priority must be a covariate's name, or an array with a number for each row of the "
            f"table, not {priority!r:.60}."
        )
    members = sample.population.members
    values = np.zeros(len(sample))
    values[members] = table.take(members).numbers(source, "priority")
    ranking = Ranking.of(sample, values)
    with fitting_context(curve.n_jobs):
        local = curve.within(members, curve.nuisances.for_any_rows())
        fields, failure = RankedGains(local, ranking).fields()

    warnings = list(policy_doubts(sample, {"the priority": source}))
    if failure:
        message = f"A solve did not converge, so a bound may be wider than it need be. {failure}"
        warnings.append(Doubt("not_converged", message))
    treated, control = curve.estimand._compared(sample.data)
    ranked_by = priority if isinstance(priority, str) else "the priority"
    return GainCurve(
        estimand=(
            f"Change in mean {sample.outcome.name} from {sample.data.treatment_name} = {treated!r} "
            f"for the top share by {ranked_by}, against {control!r} for all"
            f"{sample.phrase}"
        ),
        share=SHARES.copy(),
        warnings=(*warnings, *_thin_top(curve, ranking)),
        notes=tuple(_tie_notes(ranking.tied[members])),
        _wording=wording,
        _ranked_by=ranked_by,
        **fields,
    )


def _check_supported(curve: Curve) -> None:
    if not (isinstance(curve.estimand, ATE) and curve.estimand._is_mean_score):
        raise ValueError(
            f"gain_curve() needs the report of an ATE, but this is that of {curve.estimand!r}. "
            "Analyse again with policy=ATE()."
        )
    if curve.model.divergence is not None:
        raise ValueError(
            "gain_curve() needs a box, such as Tan(2). A divergence could spend its whole budget "
            "on the top share, so analyse each share apart, as Discrete(...) - Always(arm)."
        )
    if not curve.first.doubly_robust:
        raise ValueError(
            f"gain_curve() needs the augmented estimator's scores, but this report used "
            f"{curve.first.name!r}."
        )


def _thin_top(curve: Curve, ranking: Ranking) -> Iterator[Doubt]:
    """Whether the first tenth, or more, lacks rows in one of the arms."""
    design = curve.sample.design
    sides = [rows for rows, _ in curve.first.functional.parts()]

    def is_thin(share: float) -> bool:
        top = ranking.top(share) > 0
        return any(design.count_units(rows & top) < _FEWEST_UNITS for rows in sides)

    if thin := [share for share in SHARES[_PRINTED_EVERY::_PRINTED_EVERY] if is_thin(share)]:
        yield Doubt(
            "small_sample",
            f"In the top {thin[-1]:.0%} by this priority, one of the two arms has under "
            f"{_FEWEST_UNITS} independent rows or clusters. Up to that share the curve rests on "
            "the outcome model, and its intervals may be too narrow.",
        )


def _tie_notes(tied: np.ndarray) -> Iterator[str]:
    if tied.max() > 2 * SHARES[1] and len(tied) * tied.max() > 1.5:
        yield "Where a share ends among rows of equal priority, they are treated at random."
