"""One call from a table to a dose-response curve."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

from kcmc_jax.analysis.data import ContinuousData, Roles, read_data
from kcmc_jax.analysis.data.spikes import with_spikes
from kcmc_jax.analysis.estimands.base import NO_DROPOUT_WITH_DOSES
from kcmc_jax.analysis.reporting.dose_response import DoseResponse
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.stages import run_dose_stages
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.warning import AnalysisWarning
from kcmc_jax.tables.table import Table


def dose_response(
    data: Any,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Iterable[Hashable] | None,
    doses: Any = None,
    model: Model | None = None,
    *,
    propensity: Any = None,
    logging_prob: Any = None,
    features: Any = None,
    folds: int = 5,
    repeats: int | None = None,
    confidence: float = 0.95,
    sample_weight: Any = None,
    cluster: Any = None,
    seed: int = 0,
    subgroup: Any = None,
    outcome_model: Any = None,
    drop_missing: bool = False,
    clip: float | None = None,
    solver: Solver = Newton(),
    progress: bool = True,
    keep_missing: bool = False,
) -> DoseResponse:
    """Bound the mean outcome at each dose of a continuous treatment, under hidden confounding.

    The true curve must be smooth: near a jump the estimate is biased, and its intervals miss.

    The arguments not listed here are those of `analyze`.

    Args:
        doses: where to evaluate the curve. By default 25 span the well-supported range.
        model: `LikelihoodRatio([1, 1.5, 2, 3])` by default, and at any levels.
        propensity: a scikit-learn regressor for the mean of the dose.
        logging_prob: instead, the density of the dose that was taken.

    Returns:
        A `DoseResponse`, with the estimate, and the bounds and pointwise intervals at each level.

    References:
        Kennedy, Ma, McHugh and Small (2017), *Non-parametric methods for doubly robust estimation
        of continuous treatment effects*.

    Examples:
        >>> import numpy as np
        >>> x, noise, luck = np.random.default_rng(0).normal(size=(3, 1000))
        >>> table = {"x": x, "dose": x / 2 + noise, "y": 2 * (x / 2 + noise) + x + luck}
        >>> curve = dose_response(table, "y", "dose", ["x"], doses=[-1, 1])
        >>> curve.estimate.round().tolist(), curve.lower.shape
        ([-2.0, 2.0], (4, 2))
    """
    settings = Settings(
        features=features,
        folds=folds,
        repeats=repeats,
        confidence=confidence,
        seed=seed,
        outcome_model=outcome_model,
        clip=clip,
        solver=solver,
        progress=progress,
    )
    roles = Roles(
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        continuous=True,
        inputs={},
        propensity=propensity,
        logging_prob=logging_prob,
        sample_weight=sample_weight,
        cluster=cluster,
        subgroup=subgroup,
        drop_missing=drop_missing,
        keep_missing=keep_missing,
        no_dropout=NO_DROPOUT_WITH_DOSES,
    )
    rows = with_spikes(read_data(Table(data), roles), handled=True)
    assert isinstance(rows, ContinuousData)
    curve = run_dose_stages(rows, doses, model, settings)
    for message in curve.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return curve
