"""Benchmarking: how strong a confounder each observed covariate would be, were it hidden."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.nuisance.refit import treatment_refit
from kcmc_jax.analysis.reporting.describe import wording_of
from kcmc_jax.analysis.reporting.display import digits_for
from kcmc_jax.analysis.reporting.layout import text_table
from kcmc_jax.analysis.reporting.pooling import mean_by_name
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.intake.propensity_pairs import read_pair
from kcmc_jax.intake.reading import covariate_positions
from kcmc_jax.learners import is_frozen
from kcmc_jax.models import LikelihoodRatio
from kcmc_jax.support.progress import progress_shares
from kcmc_jax.support.threads import fitting_context, parallel_map
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.columns import Label, plain_label

QUANTILES = (0.9, 0.95, 0.99)
# Covariates are ranked and drawn by this one. The largest ratio is that of one row, and is noisy.
_STABLE = 0.95
_MOST_SHARED_CELLS = 20_000_000  # each thread holds its own copies of the covariates


@dataclass(frozen=True)
class Strength:
    """The Γ that a covariate amounts to: on the worst row, and on 90%, 95% and 99% of rows."""

    gamma: float
    quantiles: dict[float, float]


@dataclass(frozen=True)
class ControlStrength(Strength):
    """The least Γ that explains a negative control's apparent effect away.

    Attributes:
        gamma: the level at which its interval first reaches 0, which is a lower confidence limit
            for the Γ of its hidden causes. `quantiles` repeats it, since it holds for all rows.
        bound: the level at which its bound does, which is the point estimate of that least Γ.
        joint: `gamma` at Bonferroni's confidence, so that the largest over the controls holds too.
        estimate, standard_error: its apparent effect with no hidden confounding.
        size: the number of rows that this rests on, which a gap in the control may lower.
        warnings: what puts these in doubt, beyond the report's own.
    """

    bound: float
    joint: float
    estimate: float
    standard_error: float
    size: int
    warnings: tuple[Doubt, ...]


_CARRIES_OVER = (
    "A negative control's true effect is 0, so its hidden causes are at least that strong. This "
    "carries over to the outcome only if the same causes confound the outcome too, and a control "
    "near 1 rules out no other cause."
)


@dataclass(frozen=True, repr=False)
class Calibration(Mapping[Label, Strength]):
    """A mapping from each covariate to its `Strength`, the strongest on 95% of rows first.

    Any negative controls follow the covariates, and are also in `negative_controls`.
    """

    strengths: dict[Label, Strength]
    note: str

    @property
    def negative_controls(self) -> dict[Label, ControlStrength]:
        """Those of the entries that are negative controls."""
        return {name: x for name, x in self.items() if isinstance(x, ControlStrength)}

    def __getitem__(self, name: Label) -> Strength:
        return self.strengths[plain_label(name)]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.strengths)

    def __len__(self) -> int:
        return len(self.strengths)

    def to_pandas(self) -> Any:
        """One row a covariate, with the columns `gamma`, `q90`, `q95` and `q99`.

        With negative controls, the column `negative_control` marks their rows.
        """
        import pandas as pd

        columns = ["gamma", *(f"q{100 * q:.0f}" for q in QUANTILES)]
        frame = pd.DataFrame(self._rows(), pd.Index(list(self), name="covariate"), columns)
        if controls := self.negative_controls:
            frame["negative_control"] = [name in controls for name in self]
        return frame

    def __repr__(self) -> str:
        parts = ("\n".join([*text_table(cells, left=1), *notes]) for cells, notes in self._tables())
        return "\n\n".join(parts)

    def _tables(self) -> Iterator[tuple[list[list[str]], list[str]]]:
        """The cells of the covariates, and those of any controls, each with the lines below."""
        controls = self.negative_controls
        if len(controls) < len(self) or not controls:
            yield self._covariate_cells(), [self.note]
        if not controls:
            return
        header = [
            "negative control",
            "n",
            "apparent effect",
            "Gamma for its bound",
            "for its interval",
        ]
        rows = [header + ["jointly"] * (len(controls) > 1)]
        notes = [_CARRIES_OVER]
        for name, each in controls.items():
            effect = digits_for(abs(each.estimate), each.standard_error)(each.estimate)
            cells = [
                str(name),
                f"{each.size:,}",
                effect,
                *map(_shown, (each.bound, each.gamma, each.joint)),
            ]
            rows.append(cells[: len(rows[0])])
            notes += [f"Warning: {doubt} This concerns {name!r}." for doubt in each.warnings]
        if len(controls) > 1:
            notes.insert(1, "To quote the largest of several controls, use the joint level.")
        yield rows, notes

    def _covariate_cells(self) -> list[list[str]]:
        others = [q for q in QUANTILES if q != _STABLE]
        header = ["covariate", f"Gamma on {_STABLE:.0%} of rows", *(f"on {q:.0%}" for q in others)]
        header.append("on all")
        rows = []
        for name, each in self.items():
            if isinstance(each, ControlStrength):
                continue
            gammas = [*(each.quantiles[q] for q in (_STABLE, *others)), each.gamma]
            rows.append([str(name), *map(_shown, gammas)])
        return [header, *rows]

    def _rows(self) -> list[list[float]]:
        return [[each.gamma, *each.quantiles.values()] for each in self.values()]


def _shown(gamma: float) -> str:
    return f"{gamma:,.2f}" if gamma < 1e6 else f"{gamma:.1e}"


def implied_gamma(with_covariate: Any, without_covariate: Any) -> Strength:
    """Return the Γ of Tan's model that a covariate would amount to, were it hidden.

    The arguments are propensities fitted with and without it, each of shape (n,) for two arms or
    (n, K). Γ is the largest odds ratio between them, in either direction, over rows and arms.
    Columns that have the same names in both are matched by name, and others by position.

    Args:
        with_covariate, without_covariate: the two fitted propensities.

    Returns:
        The largest ratio as `.gamma`, and those that hold on 90%, 95% and 99% of rows as
        `.quantiles`.

    References:
        Tan (2006), *A distributional approach for causal inference using propensity scores*.

    Examples:
        >>> round(implied_gamma([0.5, 0.75], [0.5, 0.5]).gamma, 6)
        3.0
    """
    given = {"with_covariate": with_covariate, "without_covariate": without_covariate}
    full, reduced = read_pair(given)
    return _strength(full, reduced, np.ones(len(full)), odds=True)


def calibrate(
    curves: Sequence[Curve], controls: Mapping[Label, Strength], progress: bool, groups: Any = None
) -> Calibration:
    """The covariates' strengths, as geometric means over any imputations, and then the controls."""
    first, *others = found = [_calibrate(curve, progress, groups) for curve in curves]
    strengths = first.strengths
    if others:
        names, logs = mean_by_name([(list(each), np.log(each._rows())) for each in found])
        strengths = {
            name: Strength(gamma, dict(zip(QUANTILES, quantiles, strict=True)))
            for name, (gamma, *quantiles) in zip(names, np.exp(logs).tolist(), strict=True)
        }
    if shared := strengths.keys() & controls.keys():
        raise ValueError(f"groups: {shared.pop()!r} is a negative control. Give another name.")
    ranked = sorted(strengths.items(), key=lambda item: -item[1].quantiles[_STABLE])
    return Calibration({**dict(ranked), **controls}, first.note)


def _calibrate(curve: Curve, progress: bool, groups: Any) -> Calibration:
    """Refit the propensity without each covariate or group, and compare the two fits."""
    data = curve.data
    owners = data.encoder.owners
    rows = curve.sample.population.members
    weight = (data.weight * curve.sample.population.weight)[rows]
    odds = isinstance(data, DiscreteData) and not isinstance(curve.model.box, LikelihoodRatio)
    hidden = {name: [position] for position, name in enumerate(data.encoder.names)}
    for name, positions in _read_groups(data, {} if groups is None else groups).items():
        if hidden.setdefault(name, positions) != positions:
            raise ValueError(f"groups: {name!r} is a covariate's name. Give the group another.")
    stages = [(1.0, len(hidden))]
    with fitting_context(curve.n_jobs), progress_shares("calibrate", stages, progress) as (bar,):
        refit = treatment_refit(curve.sample, curve.nuisances)
        full = refit(np.ones(len(owners), bool))

        def strength_of(positions: list[int]) -> Strength:
            reduced = refit(~np.isin(owners, positions))
            bar.advance()
            return _strength(full[rows], reduced[rows], weight, odds)

        # A user's model stays on the caller's thread.
        share = curve.nuisances.treatment.is_default and data.covariates.size <= _MOST_SHARED_CELLS
        strengths = dict(
            zip(hidden, parallel_map(strength_of, hidden.values(), share), strict=True)
        )
    note = f"Gamma limits the {'odds' if odds else 'likelihood'} ratio between "
    what = f"the {wording_of(curve).propensity}"
    if curve.sample.outcome.has_dropout:
        what = "the chances of taking an arm and being observed,"
    note += f"{what} fitted with and without the covariate."
    if data.logging_prob is not None or is_frozen(data.propensity_model):
        kind = "logistic" if isinstance(data, DiscreteData) else "normal"
        given = "given probabilities" if data.propensity_model is None else "fitted model"
        note += f" The {given} cannot be refitted, so both fits are {kind}."
    return Calibration(strengths, note)


def _read_groups(data: Data, groups: Any) -> dict[Label, list[int]]:
    if not isinstance(groups, Mapping):
        raise TypeError(
            f'groups must map names to covariates, as in {{"wealth": ["income", "house"]}}, not '
            f"{groups!r}."
        )
    return {
        plain_label(name): covariate_positions(data, names, f"groups[{name!r}]")
        for name, names in groups.items()
    }


def strongest(strengths: Calibration, covariates: Any) -> dict[Label, float]:
    """The Γ on 95% of rows of the named covariates, or of that many of the strongest."""
    controls = strengths.negative_controls
    if isinstance(covariates, Integral):
        covariates = [name for name in strengths if name not in controls][: int(covariates)]
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if unknown := [name for name in names if name not in strengths]:
        raise ValueError(f"{unknown[0]!r} is not among the covariates {list(strengths)}.")
    return {name: strengths[name].quantiles[_STABLE] for name in names if name not in controls}


def _strength(full: np.ndarray, reduced: np.ndarray, weight: np.ndarray, odds: bool) -> Strength:
    up, down = (full * (1 - reduced), reduced * (1 - full)) if odds else (full, reduced)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # certainty is Γ = ∞
        ratios = np.where(up == down, 1, np.maximum(up / down, down / up)).max(axis=1)
    quantiles = np.quantile(ratios, QUANTILES, method="inverted_cdf", weights=weight)
    return Strength(float(ratios.max()), dict(zip(QUANTILES, quantiles.tolist(), strict=True)))
