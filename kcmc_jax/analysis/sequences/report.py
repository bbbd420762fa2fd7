"""The report of a sequence of decisions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from kcmc_jax.analysis.reporting.groups import Grouping, Split
from kcmc_jax.analysis.reporting.layout import as_html
from kcmc_jax.analysis.reporting.page import image
from kcmc_jax.analysis.reporting.plots.style import new_axes
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.sequences.curve import SequenceCurve
from kcmc_jax.analysis.sequences.diagnostics import sequence_warnings, why_unknown
from kcmc_jax.analysis.sequences.methods import of_a_sequence
from kcmc_jax.analysis.sequences.notes import EXPLAINED_LOSS, MARKOV_STATE, MEANING
from kcmc_jax.models import Tan
from kcmc_jax.support.warning import Doubt

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _UnitGrouping(Grouping[SequenceCurve]):
    def split(self, source: Any) -> Split:
        found = Split.of(self.whole.sample, source, lambda codes: self.whole.within)
        return replace(found, name=f"{found.name} at {self.whole.periods[0]}")

    def why_unknown(self, curve: SequenceCurve) -> Doubt | None:
        return why_unknown(curve)

    def warnings(self, curve: SequenceCurve) -> list[Doubt]:
        return sequence_warnings(curve)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SequenceReport(Report):
    """A `Report` whose rows are units, and whose diagnostics go by period."""

    _curve: SequenceCurve
    _rows_used: int

    def plot(
        self, ax: "Axes | None" = None, *, null: float | None = None, covariates: Any = 0
    ) -> "Axes":
        if covariates:
            raise ValueError(
                "plot() marks covariates by calibrate(), which is for one decision and does not "
                "apply to the report of analyze_sequence. Leave covariates out."
            )
        return super().plot(ax, null=null, covariates=0)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "units_used": len(self.rows),
            "rows_used": self._rows_used,
            "rows_dropped": self._curve.data.table.size - self._rows_used,
        }

    def _grouping(self) -> Grouping[Any]:
        return _UnitGrouping(self._curve)

    def _sections(self) -> dict[str, list[str]]:
        figure = image(self.periods().plot(new_axes(None, 5.5, shown=False)), "support by period")
        return {"Periods": [figure, as_html(self.periods()._layout())]}

    def _assumptions(self) -> Iterator[str]:
        curve = self._curve
        what = "odds" if isinstance(curve.model, Tan) else "chance"
        yield (
            f"Hidden confounding stays within {self.settings['model']} at the level that is read: "
            f"in no period does it change the {what} of an action, given the recorded history, by "
            "more than a factor of Gamma. The data cannot test this."
        )
        yield MEANING[curve.confounding]
        if curve.sample.outcome.has_dropout:
            yield EXPLAINED_LOSS
        if curve.paths[0][0].states is not None:
            yield MARKOV_STATE
        yield "A row's covariates precede its action, and its outcome follows it."
        yield "The policy depends on the history alone, and any subgroup on the first covariates."
        yield "Every action that the policy takes could have been logged after that history."
        yield "Units or clusters are independent, and no unit's actions affect another's outcomes."

    def _methods(self) -> Iterator[str]:
        return of_a_sequence(self._curve, self.settings, self._rows_used)

    def _analysis(self) -> str:
        settings = self.settings
        depth = settings["history"]
        history = f"history of {depth} earlier period(s)" if depth else "no history"
        return f"Model {settings['model']}, {settings['confounding']}; {history}"
