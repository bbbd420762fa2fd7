"""The basis of an analysis: the user's features, or the default with its size cross-validated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimation.dual_fit import GroupedProblem, solve_out_of_fold
from kcmc_jax.analysis.nuisance.nuisances import Repeat
from kcmc_jax.analysis.outcomes import Predictions
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.features import KernelPCA
from kcmc_jax.features.kernel import FittedKernelPCA
from kcmc_jax.intake import Data, SampleDesign
from kcmc_jax.learners import Folds, fit_features
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton
from kcmc_jax.support.checks import SIDES
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.streams import Stream
from kcmc_jax.support.threads import chunks, parallel_map
from kcmc_jax.tables.size_limits import MAX_BASIS_COLUMNS, MAX_CELLS, check_size

ROWS_PER_COLUMN = 10
# The size is chosen at this Γ whatever the model, so that no level's result depends on another.
SELECTION_GAMMA = 2.0
SELECTION_ROWS = 16_384
_KERNEL_CHUNK = 2_000
_KERNEL_RANKS = (5, 11)
# Kernel features are not tried where arms are so many that the basis would pass this width.
_MOST_KERNEL_COLUMNS = 64
# A feature that adds nothing, such as a constant spread, still moves the width by rounding.
_LEAST_GAIN = 1e-5


@dataclass(frozen=True, kw_only=True)
class Basis:
    """The columns (π/p)·[1, features] for each group, a group being an arm and a sign of π."""

    of_doses: bool
    arm: np.ndarray
    group: np.ndarray  # each row's group, and −1 where π is 0
    predictions: Predictions | None  # these come first among the features
    fixed: np.ndarray  # (n, k) the features that do not depend on the level
    widths: np.ndarray  # how many features each group uses
    is_anchored: bool = False  # whether the fit starts from the predicted outcome, with slope 1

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
        basis = constant_basis(data, target)
        if self.predictions is not None:
            basis = _with_predictions(basis, self.predictions, data, target)
        width = self.widths.max(initial=0)
        most = width if self.predictions is None else _most_features(basis, data)
        widths = np.minimum(basis.widths + width, most)
        return replace(basis, fixed=self.fixed, widths=widths)

    def problem(
        self,
        outcome: np.ndarray,
        sign: int,
        p: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
        quantile: float,
    ) -> GroupedProblem:
        """The problem of an outcome times its `sign`, for a box that balances at this quantile."""
        features = list(self.fixed.T)
        anchor = np.zeros(len(outcome))
        if self.predictions is not None:
            features = [*self.predictions.at_arm(self.arm, quantile), *features]
            if self.is_anchored:
                lower = sign * target > 0
                anchor = sign * self.predictions.anchor(self.arm, quantile, lower, np.ptp(outcome))
        return GroupedProblem(
            outcome=outcome,
            logging_prob=p,
            target=target,
            weight=weight,
            group=self.group,
            features=features[: self.widths.max(initial=0)],
            widths=self.widths,
            anchor=anchor,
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
    fixed = np.empty((len(data), 0))
    widths = np.zeros(present.sum(), int)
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


def given_basis(
    basis: Basis, data: Data, transformers: list[Any], seed: int, known: Memo[Any]
) -> Basis:
    """Add the user's features to the constants. Those on these rows are `known` from then on."""
    if data.predictors.shape[1] == 0 or not transformers:
        return basis

    def compute() -> tuple[np.ndarray, list[Any]]:
        _check_size(basis, sum(each.rank for each in transformers if isinstance(each, KernelPCA)))
        fitted = [fit_features(each, data, seed) for each in transformers]
        rows = np.arange(len(data))
        _check_size(basis, np.column_stack([transform(rows[:2]) for transform in fitted]).shape[1])
        features = np.column_stack([transform(rows) for transform in fitted])
        data.table.refuse(~np.isfinite(features).all(axis=1), "features must give finite values")
        return features, transformers  # which are kept, since their identities are the key

    features, _ = known.get(("given", *map(id, transformers)), compute)
    _check_size(basis, features.shape[1])
    return replace(basis, fixed=features, widths=np.full_like(basis.widths, features.shape[1]))


def default_basis(
    basis: Basis, sample: Sample, repeat: Repeat, target: np.ndarray, known: Memo[Any]
) -> Basis:
    """Add predictions and then kernel features, as far as the held-out bounds gain by them."""
    data = sample.data
    if data.predictors.shape[1] == 0:
        return basis
    basis = _with_predictions(basis, repeat.predictions, data, target)
    leading = repeat.predictions.width
    most = _most_features(basis, data)
    if not (sizes := _candidate_sizes(basis, repeat.predictions, most)):
        return basis
    trial = _Trial.of(basis, sample, repeat, target)
    candidate = basis.take(trial.rows)
    if sizes[-1] > leading:
        kernel, features = known.get(("kernel", trial.rows), lambda: trial.fit_kernel(data))
        candidate = replace(candidate, fixed=features)
    best = candidate.widths
    least = trial.held_out_widths(candidate)
    for size in sizes:
        candidate = replace(candidate, widths=np.minimum(size, most))
        widths = trial.held_out_widths(candidate)
        gain = least - widths
        # Kernel features are many, and a gain that is mere noise would flatter the bounds.
        needed = trial.design.standard_error(gain) if size > leading else 0
        if trial.design.mean(gain) > max(needed, _LEAST_GAIN * trial.design.mean(np.abs(least))):
            best = candidate.widths
            least = widths
        elif size > leading:
            break
    if best.max() > leading:
        features = _kernel_features(kernel, data.predictors, best.max() - leading)
        basis = replace(basis, fixed=features)
    return replace(basis, widths=best)


def predicted_basis(
    basis: Basis, data: Data, predictions: Predictions, target: np.ndarray
) -> Basis:
    """Add the predictions alone, in each group that has the rows for them."""
    if data.predictors.shape[1] == 0:
        return basis
    basis = _with_predictions(basis, predictions, data, target)
    return replace(basis, widths=np.minimum(predictions.width, _most_features(basis, data)))


def _with_predictions(
    basis: Basis, predictions: Predictions, data: Data, target: np.ndarray
) -> Basis:
    """The constants with the predictions at hand, also for groups too small to fit a slope on them.

    Such a group takes the slope as 1. What it has left to fit is a quantile of the residuals, which
    it shares with the other small groups of its sign.
    """
    small = _most_features(basis, data) < predictions.width
    basis = replace(basis, predictions=predictions, is_anchored=bool(small.any()))
    if small.sum() < 2:
        return basis
    used = basis.group >= 0
    kinds = np.where(small[basis.group[used]], len(small) + (target[used] < 0), basis.group[used])
    present, renumbered = np.unique(kinds, return_inverse=True)
    group = basis.group.copy()
    group[used] = renumbered
    return replace(basis, group=group, widths=np.zeros(len(present), int))


def _candidate_sizes(basis: Basis, predictions: Predictions, most: np.ndarray) -> list[int]:
    leading = predictions.width
    # Without its steps, the rate of an outcome with two values is of little use.
    sizes = [leading] if predictions.spread is None else [1, leading]
    for rank in _KERNEL_RANKS:
        if len(basis.widths) * (1 + leading + rank) <= _MOST_KERNEL_COLUMNS:
            sizes.append(leading + rank)
    return [size for size in sizes if size <= most.max(initial=0) and _fits(basis, size)]


@dataclass(frozen=True, kw_only=True)
class _Trial:
    """The rows on which the size of a basis is chosen, and the problem that is solved on them."""

    rows: np.ndarray
    design: SampleDesign
    outcome: np.ndarray
    logging_prob: np.ndarray
    target: np.ndarray
    folds: Folds
    model: Model

    @classmethod
    def of(cls, basis: Basis, sample: Sample, repeat: Repeat, target: np.ndarray) -> "_Trial":
        # Rows where π is 0 tell nothing here, so they are taken last.
        draw = Stream.BASIS_ROWS.generator(repeat.folds.seed).random(len(sample)) + (
            basis.group < 0
        )
        order = np.argpartition(draw, min(SELECTION_ROWS, len(sample) - 1))
        rows = np.sort(order[:SELECTION_ROWS])
        return cls(
            rows=rows,
            design=sample.design.for_fitting().take(rows),
            outcome=sample.outcome.standard[rows],
            logging_prob=repeat.logging_prob[rows],
            target=target[rows],
            folds=repeat.folds.take(rows),
            model=sample.data.default_model(SELECTION_GAMMA),
        )

    def fit_kernel(self, data: Data) -> tuple[FittedKernelPCA, np.ndarray]:
        """The kernel's components, and their values on these rows."""
        x = data.predictors[self.rows]
        kernel = KernelPCA(_KERNEL_RANKS[-1], seed=self.folds.seed).fit(x, None, self.design.weight)
        return kernel, _kernel_features(kernel, x, _KERNEL_RANKS[-1])

    def held_out_widths(self, basis: Basis) -> np.ndarray:
        """Each row's part in the distance between the two bounds, fitted out of fold."""
        quantile = 1 / (1 + SELECTION_GAMMA)

        def side(sign: int) -> np.ndarray:
            y = sign * self.outcome
            weight = self.design.weight
            problem = basis.problem(y, sign, self.logging_prob, self.target, weight, quantile)
            return solve_out_of_fold(problem, self.model, Newton(), self.folds.of_row).value

        return -np.sum(parallel_map(side, SIDES.values()), axis=0)


def _kernel_features(kernel: FittedKernelPCA, x: np.ndarray, rank: int) -> np.ndarray:
    parts = chunks(x, _KERNEL_CHUNK)
    found = parallel_map(lambda part: kernel._transform_on_host(part)[:, :rank].copy(), parts)
    return np.asfortranarray(np.vstack(found))


def _most_features(basis: Basis, data: Data) -> np.ndarray:
    """How many features each group has the rows for. Repeats within a cluster do not count."""
    groups = len(basis.widths)
    units = (data.design.cluster * groups + basis.group)[basis.group >= 0]
    units = np.unique(units) if data.design.has_clusters else units
    return np.maximum(np.bincount(units % max(groups, 1)) // ROWS_PER_COLUMN - 1, 0)


def _check_size(basis: Basis, features: int) -> None:
    groups = len(basis.widths)
    what = f"The basis, with {features:,} features for each of {groups:,} arms and signs,"
    advice = "Use fewer features or fewer arms."
    check_size(what, len(basis.group), groups * (1 + features), MAX_BASIS_COLUMNS, advice)


def _fits(basis: Basis, features: int) -> bool:
    columns = len(basis.widths) * (1 + features)
    return columns <= MAX_BASIS_COLUMNS and columns * len(basis.group) <= MAX_CELLS
