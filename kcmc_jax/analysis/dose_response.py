"""One call from a table to a dose-response curve."""

from collections.abc import Hashable

from numpy.typing import ArrayLike

from kcmc_jax.analysis.reporting.dose_response import DoseResponse
from kcmc_jax.analysis.settings import PropensityLike, Settings, picked
from kcmc_jax.analysis.stages import dose_sample, run_dose_stages
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import Features, SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike
from kcmc_jax.tables.table import Table


def dose_response(
    data: TableLike,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    doses: ArrayLike | None = None,
    model: Model | None = None,
    *,
    propensity: PropensityLike = None,
    logging_prob: ColumnLike = None,
    features: Features | None = None,
    folds: int = 5,
    repeats: int | None = None,
    confidence: float = 0.95,
    sample_weight: ColumnLike = None,
    cluster: ColumnLike = None,
    seed: int = 0,
    subgroup: ColumnLike = None,
    outcome_model: SupervisedModel | None = None,
    drop_missing: bool = False,
    clip: float | None = None,
    solver: Solver = Newton(),
    progress: bool = True,
    keep_missing: bool = False,
    n_jobs: int | None = None,
    strata: ColumnLike = None,
    counts: ColumnLike = None,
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
    arguments = locals()
    settings = picked(Settings, arguments)
    roles = picked(Roles, arguments)
    sample = dose_sample(Intake(Table(data), roles), outcome, subgroup)
    curve = run_dose_stages(sample, doses, model, settings)
    issue(curve.warnings)
    return curve
