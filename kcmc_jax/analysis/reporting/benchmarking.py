"""Benchmarking: how strong a confounder each observed covariate would be, were it hidden."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.nuisance.refit import treatment_refit
from kcmc_jax.analysis.reporting.layout import text_table
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.intake.propensity_pairs import read_pair
from kcmc_jax.intake.reading import covariate_positions
from kcmc_jax.learners import is_frozen
from kcmc_jax.models import LikelihoodRatio
from kcmc_jax.support.progress import progress_bar
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.tables.columns import Label, plain_label

QUANTILES = (0.9, 0.95, 0.99)
# Covariates are ranked and drawn by this one. The largest ratio is that of one row, and is noisy.
_STABLE = 0.95


@dataclass(frozen=True)
class Strength:
    """The Γ that a covariate amounts to: on the worst row, and on 90%, 95% and 99% of rows."""

    gamma: float
    quantiles: dict[float, float]


@dataclass(frozen=True, repr=False)
class Calibration(Mapping[Label, Strength]):
    """A mapping from each covariate to its `Strength`, the strongest on 95% of rows first."""

    strengths: dict[Label, Strength]
    note: str

    def __getitem__(self, name: Label) -> Strength:
        return self.strengths[plain_label(name)]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.strengths)

    def __len__(self) -> int:
        return len(self.strengths)

    def to_pandas(self) -> Any:
        """One row a covariate, with the columns `gamma`, `q90`, `q95` and `q99`."""
        import pandas as pd

        columns = ["gamma", *(f"q{100 * q:.0f}" for q in QUANTILES)]
        return pd.DataFrame(self._rows(), pd.Index(list(self), name="covariate"), columns)

    def __repr__(self) -> str:
        others = [q for q in QUANTILES if q != _STABLE]
        header = ["covariate", f"Gamma on {_STABLE:.0%} of rows", *(f"on {q:.0%}" for q in others)]
        header.append("on all")
        rows = []
        for name, each in self.items():
            gammas = [*(each.quantiles[q] for q in (_STABLE, *others)), each.gamma]
            rows.append([str(name), *(f"{x:,.2f}" if x < 1e6 else f"{x:.1e}" for x in gammas)])
        return "\n".join([*text_table([header, *rows], left=1), self.note])

    def _rows(self) -> list[list[float]]:
        return [[each.gamma, *each.quantiles.values()] for each in self.values()]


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


def calibrate(curve: Curve, progress: bool, groups: Any = None) -> Calibration:
    """Refit the logging policy without each covariate or group, and compare the two fits."""
    data = curve.data
    owners = data.encoder.owners
    rows = curve.sample.population.members
    weight = (data.weight * curve.sample.population.weight)[rows]
    odds = isinstance(data, DiscreteData) and not isinstance(curve.model.box, LikelihoodRatio)
    hidden = {name: [position] for position, name in enumerate(data.encoder.names)}
    for name, positions in _read_groups(data, {} if groups is None else groups).items():
        if hidden.setdefault(name, positions) != positions:
            raise ValueError(f"groups: {name!r} is a covariate's name. Give the group another.")
    strengths = {}
    with fitting_context(curve.n_jobs), progress_bar("calibrate", len(hidden), progress) as bar:
        refit = treatment_refit(curve.sample, curve.nuisances)
        full = refit(np.ones(len(owners), bool))
        for name, positions in hidden.items():
            reduced = refit(~np.isin(owners, positions))
            strengths[name] = _strength(full[rows], reduced[rows], weight, odds)
            bar.update()
    note = f"Gamma limits the {'odds' if odds else 'likelihood'} ratio between "
    what = (
        "the chances of taking an arm and being observed,"
        if curve.sample.outcome.has_dropout
        else "the logging policy"
    )
    note += f"{what} fitted with and without the covariate."
    if data.logging_prob is not None or is_frozen(data.propensity_model):
        kind = "logistic" if isinstance(data, DiscreteData) else "normal"
        given = "given probabilities" if data.propensity_model is None else "fitted model"
        note += f" The {given} cannot be refitted, so both fits are {kind}."
    ranked = sorted(strengths.items(), key=lambda item: -item[1].quantiles[_STABLE])
    return Calibration(dict(ranked), note)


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
    if isinstance(covariates, Integral):
        covariates = list(strengths)[: int(covariates)]
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if unknown := [name for name in names if name not in strengths]:
        raise ValueError(f"{unknown[0]!r} is not among the covariates {list(strengths)}.")
    return {name: strengths[name].quantiles[_STABLE] for name in names}


def _strength(full: np.ndarray, reduced: np.ndarray, weight: np.ndarray, odds: bool) -> Strength:
    up, down = (full * (1 - reduced), reduced * (1 - full)) if odds else (full, reduced)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # certainty is Γ = ∞
        ratios = np.where(up == down, 1, np.maximum(up / down, down / up)).max(axis=1)
    quantiles = np.quantile(ratios, QUANTILES, method="inverted_cdf", weights=weight)
    return Strength(float(ratios.max()), dict(zip(QUANTILES, quantiles.tolist(), strict=True)))
