"""Results for groups of rows, from the fits of the whole analysis."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.data.intake import covariate_positions
from kcmc_jax.analysis.estimation.breakdown import Breakdown, find_breakdown
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.joint import simultaneous_confidence
from kcmc_jax.analysis.reporting.diagnostics import group_warnings
from kcmc_jax.analysis.reporting.display import number_format, text_table
from kcmc_jax.analysis.reporting.plots.heterogeneity import plot_forest
from kcmc_jax.analysis.reporting.plots.style import symbol
from kcmc_jax.analysis.reporting.summary import BY_LEVEL, ByLevel, Summary, Wording
from kcmc_jax.support.progress import progress_bar
from kcmc_jax.tables.columns import read_column
from kcmc_jax.tables.labels import Label, plain_label, refuse_twins
from kcmc_jax.tables.notation import number_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Group:
    """The result for one group. Its fields are those of a `Report`, with one entry a level.

    Attributes:
        size: its number of rows.
        warnings: what puts it in doubt. If it lacks an action that is needed, its numbers are NaN.
    """

    size: int
    estimate: float
    standard_error: float
    levels: ByLevel
    lower: ByLevel
    upper: ByLevel
    lower_ci: ByLevel
    upper_ci: ByLevel
    lower_se: ByLevel
    upper_se: ByLevel
    warnings: tuple[str, ...]
    _curve: "_GroupCurve" = field(repr=False)

    def breakdown(self, null: float | None = None) -> Breakdown:
        """Return the levels at which this group's bound and interval first reach `null`."""
        if math.isnan(self.estimate):
            raise ValueError(self.warnings[0])
        return find_breakdown(self._curve.build(), null, self._curve.progress)


@dataclass(frozen=True, kw_only=True)
class _GroupCurve:
    """A group's curve holds arrays for every row, so it is built only while it is needed."""

    whole: Curve
    codes: np.ndarray
    code: int
    confidence: float
    progress: bool

    def build(self) -> Curve:
        return replace(self.whole.within(self.codes == self.code), confidence=self.confidence)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Groups(Mapping[Label | None, Group]):
    """A mapping from each group's label to its `Group`. Rows with no label are the group None.

    Attributes:
        joint: whether the intervals hold together, over all groups and levels.
    """

    joint: bool
    _groups: dict[Label | None, Group]
    _name: str
    _report: Summary
    _wording: Wording

    def __getitem__(self, label: Any) -> Group:
        key = None if label is None else plain_label(label)
        if key not in self._groups and isinstance(
            label, dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64
        ):
            column = read_column("the label", np.array([label]))
            key = number_label(column.values[0], column.notation)
        return self._groups[key]

    def __iter__(self) -> Iterator[Label | None]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def to_pandas(self) -> Any:
        """Return one row for each group and level."""
        import pandas as pd

        return pd.DataFrame(
            {"group": label, "size": group.size, "level": level}
            | {"estimate": group.estimate, "standard_error": group.standard_error}
            | {name: getattr(group, name)[k] for name in BY_LEVEL}
            for label, group in self.items()
            for k, level in enumerate(group.levels)
        )

    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """Draw a forest plot at one of the report's levels, by default the largest."""
        levels = self._report.levels.tolist()
        if level is not None and level not in levels:
            raise ValueError(f"level must be one of the report's, {levels}, not {level!r}.")
        k, groups = (
            levels.index(level) if level is not None else int(np.argmax(levels)),
            self.values(),
        )
        ends = [
            [getattr(group, name)[k] for group in groups]
            for name in ("lower_ci", "lower", "upper", "upper_ci")
        ]
        labels = [
            f"{_shown(x)}{' (!)' * bool(group.warnings)}, n = {group.size:,}"
            for x, group in self.items()
        ]
        title = f"By {self._name}{self._wording.where(levels[k], symbol(self._wording))}"
        title += "; (!) marks a warning" * any(group.warnings for group in groups)
        return plot_forest(
            ax, labels, np.array(ends), [x.estimate for x in groups], self._wording, title
        )

    def __repr__(self) -> str:
        show, wording = number_format(self._report), self._wording
        rows = [
            [
                self._name,
                "rows",
                wording.parameter or "model",
                "lower",
                "upper",
                f"{wording.confidence} interval",
            ]
        ]
        for label, group in self.items():
            for k, level in enumerate(group.levels):
                rows.append(
                    [
                        *(("", "") if k else (_shown(label), f"{group.size:,}")),
                        f"{level:g}" if wording.parameter else "Box",
                        show(group.lower[k]),
                        show(group.upper[k]),
                        f"{show(group.lower_ci[k])} to {show(group.upper_ci[k])}",
                    ]
                )
        warnings = (f"Warning: {message}" for message in self._warnings())
        return "\n".join([self._report.estimand, *text_table(rows, left=1), *warnings])

    def _warnings(self) -> list[str]:
        return [
            f"{message} This concerns the group {label!r}."
            for label, group in self.items()
            for message in group.warnings
        ]


def find_groups(
    curve: Curve, report: Summary, wording: Wording, source: Any, joint: bool, progress: bool
) -> Groups:
    """The result for each group that a covariate's name or an array marks."""
    name, labels, codes = _read_groups(curve.data, source)
    parts = {
        label: _GroupCurve(
            whole=curve, codes=codes, code=code, confidence=curve.confidence, progress=progress
        )
        for code, label in enumerate(labels)
    }
    if joint:
        built = (part.build() for part in parts.values())
        curves = (each for each in built if not _why_unknown(each))
        confidence = simultaneous_confidence(
            curve.data, curves, curve.confidence, report.settings["seed"]
        )
        parts = {label: replace(part, confidence=confidence) for label, part in parts.items()}
        wording = replace(wording, confidence=f"joint {wording.confidence}")
    groups = {}
    with progress_bar("groups", len(parts), progress) as bar:
        for label, part in parts.items():
            groups[label] = _summarize(part)
            bar.update()
    return Groups(joint=joint, _groups=groups, _name=name, _report=report, _wording=wording)


def _summarize(part: _GroupCurve) -> Group:
    curve = part.build()
    levels, size = np.array(curve.levels, float), int(curve.data.subgroup.sum())
    values: dict[str, Any] = {name: np.full(len(levels), np.nan) for name in BY_LEVEL}
    values |= {"estimate": math.nan, "standard_error": math.nan}
    warnings = [_why_unknown(curve)]
    if not warnings[0]:
        values, warnings = curve.values(), group_warnings(curve)
    return Group(size=size, levels=levels, warnings=tuple(warnings), _curve=part, **values)


def _why_unknown(curve: Curve) -> str:
    """Why the data say nothing of a group's result, if they do not."""
    has_rows = curve.estimand._population(curve.data).any()
    if not (has_rows and all(functional.is_logged for functional in curve.functionals)):
        return "No logged row takes a needed action, so the data say nothing of the result."
    return curve.estimand._why_undefined(curve.data, curve.functionals)


def _read_groups(data: Data, source: Any) -> tuple[str, list[Label | None], np.ndarray]:
    """What the groups are called, their labels, and each row's position among those."""
    if (
        np.isscalar(source)
        or source is None
        or (isinstance(source, tuple) and source in data.table)
    ):
        try:
            (position,) = covariate_positions(data, [source], "groups")
        except ValueError as error:
            raise ValueError(f"{error} Name one covariate, or pass an array of labels.") from None
        covariate = data.encoder.covariates[position]
        name, column = str(covariate.name), data.table.column(covariate.source, "groups")
    else:
        name, column = "group", data.table.column(source, "groups", parser=None)
    labelled, codes = data.subgroup & ~column.missing, np.full(len(data), -1)
    found, codes[labelled] = column.take(labelled).distinct()
    if len(found) > MOST_GROUPS:
        raise ValueError(
            f"groups has {len(found):,} different values; the limit is {MOST_GROUPS}. Pass an "
            "array of bins, or use report.conditional() for bounds along a number."
        )
    if column.coded:
        refuse_twins("groups", found, match_case=True)
    elif column.kind == "date":
        found = [number_label(float(days), column.notation) for days in found]
        if len(set(found)) < len(found):
            raise ValueError("groups has times less than a second apart. Pass an array of bins.")
    codes[data.subgroup & column.missing] = len(found)
    return name, [*found, None][: codes.max() + 1], codes


def _shown(label: Label | None) -> str:
    return "(missing)" if label is None else str(label)
