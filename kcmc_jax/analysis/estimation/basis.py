"""The basis of an analysis: the user's features, or the default with its size cross-validated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimation.dual_fit import GroupedProblem, solve_out_of_fold
from kcmc_jax.analysis.nuisance.fit import Repeat
from kcmc_jax.analysis.nuisance.outcome import Predictions
from kcmc_jax.analysis.nuisance.user_models import fit_features
from kcmc_jax.features import KernelPCA
from kcmc_jax.features.kernel import FittedKernelPCA
from kcmc_jax.solvers import Newton
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.threads import chunks, parallel_map
from kcmc_jax.tables.size_limits import MAX_BASIS_COLUMNS, MAX_CELLS, check_size

ROWS_PER_COLUMN = 10
# The size is chosen at this Γ whatever the model, so that no level's result depends on another.
SELECTION_GAMMA = 2.0
_SELECTION_ROWS, _KERNEL_CHUNK = 16_384, 2_000
_KERNEL_RANKS = (5, 11)
# Kernel features are not tried where arms are so many that the basis would pass this width.
_MOST_KERNEL_COLUMNS = 64


@dataclass(frozen=True, kw_only=True)
class Basis:
    """The columns (π/p)·[1, features] for each group, a group being an arm and a sign of π."""

    of_doses: bool
    arm: np.ndarray
    group: np.ndarray  # each row's group, and −1 where π is 0
    predictions: Predictions | None  # these come first among the features
    fixed: np.ndarray  # (n, k) the features that do not depend on the level
    widths: np.ndarray  # how many features each group uses

    @property
    def size(self) -> int:
        """The number of columns, without the constant that a divergence adds."""
        return int(np.sum(1 + self.widths))

    @property
    def group_rows(self) -> np.ndarray:
        return np.bincount(self.group[self.group >= 0])

    def on(self, predictions: Predictions) -> "Basis":
        """The same choice of features, with the predictions of another repeat."""
        return self if self.predictions is None else replace(self, predictions=predictions)

    def for_target(self, data: Data, target: np.ndarray) -> "Basis":
        """The same features for another π: all of the user's, or as many as its groups support."""
        basis, width = constant_basis(data, target), self.widths.max(initial=0)
        most = width if self.predictions is None else _most_features(basis, data)
        widths = np.minimum(basis.widths + width, most)
        return replace(basis, predictions=self.predictions, fixed=self.fixed, widths=widths)

    def problem(
        self,
        outcome: np.ndarray,
        p: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
        quantile: float,
    ) -> GroupedProblem:
        """The problem with this basis, for a box that balances at this quantile."""
        features = list(self.fixed.T)
        if self.predictions is not None:
            features = [*self.predictions.at_arm(self.arm, quantile), *features]
        return GroupedProblem(
            outcome=outcome,
            logging_prob=p,
            target=target,
            weight=weight,
            group=self.group,
            features=features[: self.widths.max(initial=0)],
            widths=self.widths,
            is_heavy_tailed=self.of_doses,
        )

    def take(self, rows: np.ndarray) -> "Basis":
        predictions = self.predictions and self.predictions.take(rows)
        parts = {name: getattr(self, name)[rows] for name in ("arm", "group", "fixed")}
        return replace(self, predictions=predictions, **parts)


def constant_basis(data: Data, target: np.ndarray) -> Basis:
    """Each group's constant alone."""
    group = np.full(len(data), -1)
    kinds = (2 * data.arm + (target < 0))[target != 0]
    present = np.bincount(kinds) > 0
    group[target != 0] = (np.cumsum(present) - 1)[kinds]
    fixed, widths = np.empty((len(data), 0)), np.zeros(present.sum(), int)
    basis = Basis(
        of_doses=data.labels is None,
        arm=data.arm,
        group=group,
        predictions=None,
        fixed=fixed,
        widths=widths,
    )
    _check_size(basis, 0)
    return basis


def given_basis(basis: Basis, data: Data, transformers: list[Any], seed: int) -> Basis:
    """Add the user's features to the constants."""
    if data.predictors.shape[1] == 0 or not transformers:
        return basis
    _check_size(basis, sum(each.rank for each in transformers if isinstance(each, KernelPCA)))
    fitted, rows = [fit_features(each, data, seed) for each in transformers], np.arange(len(data))
    _check_size(basis, np.column_stack([transform(rows[:2]) for transform in fitted]).shape[1])
    features = np.column_stack([transform(rows) for transform in fitted])
    data.table.refuse(~np.isfinite(features).all(axis=1), "features must give finite values")
    return replace(basis, fixed=features, widths=np.full_like(basis.widths, features.shape[1]))


def default_basis(basis: Basis, data: Data, repeat: Repeat, target: np.ndarray) -> Basis:
    """Add predictions and then kernel features, as far as the held-out bounds gain by them."""
    predictions, p = repeat.predictions, repeat.logging_prob
    fold, seed = repeat.folds.of_row, repeat.folds.seed
    leading, groups = predictions.width, len(basis.widths)
    most = _most_features(basis, data)
    # Without its steps, the rate of an outcome with two values is of little use.
    sizes = [leading] if predictions.spread is None else [1, leading]
    sizes += [
        leading + r for r in _KERNEL_RANKS if groups * (1 + leading + r) <= _MOST_KERNEL_COLUMNS
    ]
    sizes = [size for size in sizes if size <= most.max(initial=0) and _fits(basis, size)]
    if data.predictors.shape[1] == 0 or not sizes:
        return basis
    # Rows where π is 0 tell nothing here, so they are taken last.
    draw = np.random.default_rng([seed, 2]).random(len(data)) + (basis.group < 0)
    rows = np.sort(np.argpartition(draw, min(_SELECTION_ROWS, len(data) - 1))[:_SELECTION_ROWS])
    sample, (center, scale) = data.take(rows), data.outcome_unit
    basis = replace(basis, predictions=predictions)
    trial, y = basis.take(rows), (sample.outcome - center) / scale
    model, quantile = data.default_model(SELECTION_GAMMA), 1 / (1 + SELECTION_GAMMA)

    def held_out_widths(candidate: Basis) -> np.ndarray:
        def side(sign: int) -> np.ndarray:
            problem = candidate.problem(sign * y, p[rows], target[rows], sample.weight, quantile)
            return solve_out_of_fold(problem, model, Newton(), fold[rows]).value

        return -np.sum(parallel_map(side, SIDES.values()), axis=0)

    if sizes[-1] > leading:
        x = data.predictors
        kernel = KernelPCA(_KERNEL_RANKS[-1], seed=seed).fit(x[rows], None, sample.weight)
        trial = replace(trial, fixed=_kernel_features(kernel, x[rows], _KERNEL_RANKS[-1]))
    best, least = trial.widths, held_out_widths(trial)
    for size in sizes:
        candidate = replace(trial, widths=np.minimum(size, most))
        gain = least - (widths := held_out_widths(candidate))
        # Kernel features are many, and a gain that is mere noise would flatter the bounds.
        if sample.mean(gain) > (sample.standard_error(gain) if size > leading else 0):
            best, least = candidate.widths, widths
        elif size > leading:
            break
    if best.max() > leading:
        basis = replace(basis, fixed=_kernel_features(kernel, x, best.max() - leading))
    return replace(basis, widths=best)


def _kernel_features(kernel: FittedKernelPCA, x: np.ndarray, rank: int) -> np.ndarray:
    parts = chunks(x, _KERNEL_CHUNK)
    found = parallel_map(lambda part: kernel._transform_on_host(part)[:, :rank].copy(), parts)
    return np.asfortranarray(np.vstack(found))


def _most_features(basis: Basis, data: Data) -> np.ndarray:
    """How many features each group has the rows for. Repeats within a cluster do not count."""
    groups = len(basis.widths)
    units = (data.cluster * groups + basis.group)[basis.group >= 0]
    units = np.unique(units) if data.has_clusters else units
    return np.maximum(np.bincount(units % max(groups, 1)) // ROWS_PER_COLUMN - 1, 0)


def _check_size(basis: Basis, features: int) -> None:
    groups = len(basis.widths)
    what = f"The basis, with {features:,} features for each of {groups:,} arms and signs,"
    advice = "Use fewer features or fewer arms."
    check_size(what, len(basis.group), groups * (1 + features), MAX_BASIS_COLUMNS, advice)


def _fits(basis: Basis, features: int) -> bool:
    columns = len(basis.widths) * (1 + features)
    return columns <= MAX_BASIS_COLUMNS and columns * len(basis.group) <= MAX_CELLS
