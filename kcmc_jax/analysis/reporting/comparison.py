"""The result of `Study.compare`."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.reporting import display
from kcmc_jax.analysis.reporting.describe import wording_of
from kcmc_jax.analysis.reporting.exports import BY_LEVEL, Printed, json_numbers, json_record
from kcmc_jax.analysis.reporting.layout import Layout
from kcmc_jax.analysis.reporting.listing import Group, Listing
from kcmc_jax.analysis.reporting.summary import Wording
from kcmc_jax.support.warning import Doubt

_MOST_NAMED = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Printed, Listing[Group]):
    """A mapping from each name given to `Study.compare` to its result, which is a `Group`.

    Attributes:
        estimands: what each name stands for, in words.
        joint: whether the intervals hold together, over all entries and levels.
        warnings, notes: those of all entries. One that not all share says whom it concerns.
        settings: the arguments, the seed and the package's version.
    """

    estimands: dict[Hashable, str]
    warnings: tuple[Doubt, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    _legend: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the results and the settings as plain JSON, with the entries as a list."""
        numbers = "estimate", "standard_error", "levels", *BY_LEVEL
        entries = [
            {"name": str(name), "estimand": self.estimands[name], "size": entry.size}
            | {field: json_numbers(getattr(entry, field)) for field in numbers}
            for name, entry in self.items()
        ]
        return {"entries": entries, "joint": self.joint, **json_record(self)}

    def _layout(self) -> Layout:
        errors = [x.standard_error for x in self.values() if 0 < x.standard_error < np.inf]
        sizes = [abs(x.estimate) for x in self.values() if np.isfinite(x.estimate)]
        show = display.digits_for(max(sizes, default=0.0), min(errors, default=0.0))
        settings = self.settings
        scope = "Each interval holds on its own, so among many some will miss by chance."
        if self.joint:
            scope = "The intervals hold together, over all entries and levels."
        return Layout(
            title=self._title,
            heading=[
                (
                    f"{self._wording.sample}; {settings['estimator']} estimator; model "
                    f"{settings['model']}"
                ),
                *self._legend,
            ],
            table=self._cells("policy", show),
            left_columns=1,
            sentence=(
                f"{scope} To learn whether one policy beats another, compare their difference: "
                "two intervals may overlap although it excludes 0."
            ),
            warnings=self.warnings,
            notes=self.notes,
        )


@dataclass(frozen=True)
class Entry:
    """One question of a comparison, solved at the model's levels."""

    curve: Curve
    warnings: list[Doubt]
    notes: list[str]


def summarize_comparison(
    entries: Mapping[Hashable, Entry],
    baseline: Policy | None,
    joint_confidence: float | None,
    settings: dict[str, Any],
    progress: bool,
) -> Comparison:
    """The last stage. `joint_confidence` is that of each interval, if all are to hold together."""
    curves = [entry.curve for entry in entries.values()]
    groups = {}
    for name, entry in entries.items():
        curve = replace(entry.curve, confidence=joint_confidence or entry.curve.confidence)
        rebuild = partial(Curve.without_scores, curve)
        groups[name] = Group._of(curve, curve.fields(), entry.warnings, rebuild, progress)
    estimands = {name: entry.curve.name for name, entry in entries.items()}
    wording = _common_wording(curves)
    are_policies = baseline is not None or all(isinstance(x.estimand, Policy) for x in curves)
    notes = _merged({name: entry.notes for name, entry in entries.items()})
    return Comparison(
        joint=joint_confidence is not None,
        estimands=estimands,
        warnings=merged_warnings({name: entry.warnings for name, entry in entries.items()}),
        notes=tuple(f"{note} {whom}".rstrip() for note, whom in notes),
        settings=settings,
        _entries=groups,
        _column="policy",
        _title=_title(curves[0], baseline, are_policies),
        _legend=[] if are_policies else [f"{name}: {text}" for name, text in estimands.items()],
        _wording=wording if joint_confidence is None else wording.jointly(),
    )


def _title(curve: Curve, baseline: Policy | None, are_policies: bool) -> str:
    outcome = curve.sample.outcome.name
    treatment = curve.data.treatment_name
    if baseline is not None:
        title = f"Difference in mean {outcome} between each policy for {treatment} and {baseline!r}"
    elif are_policies:
        title = f"Mean {outcome} with {treatment} set by each policy"
    else:
        title = f"Effects of {treatment} on {outcome}"
    if curve.data.arguments["subgroup"] is not None:
        title += ", in a subgroup"
    return title


def _common_wording(curves: list[Curve]) -> Wording:
    """Where values, differences and ratios are mixed, one axis can claim none of their nulls."""
    wordings = [wording_of(curve) for curve in curves]
    if len({(each.null, each.scale) for each in wordings}) == 1:
        return wordings[0]
    return replace(wordings[0], null=None, scale="linear", is_mixed=True)


def merged_warnings(doubts: Mapping[Any, list[Doubt]]) -> tuple[Doubt, ...]:
    return tuple(doubt.followed_by(whom) if whom else doubt for doubt, whom in _merged(doubts))


def _merged(messages: Mapping[Hashable, list[Any]]) -> list[tuple[Any, str]]:
    """Each distinct message, and a sentence that says whom it concerns unless that is everyone."""
    concerned: dict[Any, list[Hashable]] = {}
    for name, own in messages.items():
        for message in dict.fromkeys(own):
            concerned.setdefault(message, []).append(name)
    merged = []
    for message, names in concerned.items():
        listed = ", ".join(map(repr, names[:_MOST_NAMED]))
        if len(names) > _MOST_NAMED:
            listed += f" and {len(names) - _MOST_NAMED} more"
        merged.append((message, "" if len(names) == len(messages) else f"This concerns {listed}."))
    return merged
