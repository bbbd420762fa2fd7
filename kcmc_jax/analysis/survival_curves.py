"""One call from a table to each arm's survival curve."""

from collections.abc import Hashable

from numpy.typing import ArrayLike

from kcmc_jax.analysis.nuisance.fits import FitStore
from kcmc_jax.analysis.outcomes import TimeToEvent
from kcmc_jax.analysis.reporting.survival import SurvivalCurves
from kcmc_jax.analysis.settings import EstimatorName, PropensityLike, Settings, picked
from kcmc_jax.analysis.survival_stages import run_survival_stages, survival_sample
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import Features, SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike
from kcmc_jax.tables.table import Table


def survival_curves(
    data: TableLike,
    outcome: TimeToEvent,
    treatment: Hashable,
    covariates: Names | None,
    times: ArrayLike | None = None,
    model: Model | None = None,
    *,
    propensity: PropensityLike = None,
    logging_prob: ColumnLike = None,
    features: Features | None = None,
    estimator: EstimatorName = "augmented",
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
    trim: float | None = None,
    strata: ColumnLike = None,
    counts: ColumnLike = None,
) -> SurvivalCurves:
    """Bound the chance of being free of an event over time, if everyone took each arm.

    Censoring is assumed to be independent of the event, given the arm and the covariates.

    The arguments not listed here are those of `analyze`.

    Args:
        outcome: a `TimeToEvent`.
        times: numbers or durations. By default 50 are spread over the time in which every arm is
            well followed.
        model: `Tan([1, 1.5, 2, 3])` by default, or any other box, at any levels.
        estimator: only "augmented" allows for censoring.
        trim: every arm counts as needed, so that all the curves are about the same rows.
        features, solver: these have no effect, since the bounds have a closed form.
        outcome_model: a survival model in scikit-survival's form, for the event's hazard.

    Returns:
        `SurvivalCurves`, with each arm's estimate, and its bounds and pointwise intervals.

    References:
        Westling, Luedtke, Gilbert and Carone (2024), *Inference for treatment-specific survival
        curves using machine learning*, for the estimate with no hidden confounding.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> drug = rng.random(2000) < 0.5
        >>> event, lost = rng.exponential(1 + drug), rng.exponential(4, 2000)
        >>> table = {"years": np.minimum(event, lost), "died": event < lost, "drug": drug}
        >>> curves = survival_curves(table, TimeToEvent("years", "died"), "drug", None, [1, 2])
        >>> curves[True].estimate.round(1).tolist(), curves[True].lower.shape
        ([0.6, 0.4], (4, 2))
    """
    arguments = locals()
    settings = picked(Settings, arguments | {"offers_trim": True})
    roles = picked(Roles, arguments)
    sample, asked = survival_sample(Intake(Table(data), roles), outcome, times, subgroup)
    curves = run_survival_stages(sample, asked, model, settings, FitStore())
    issue(curves.warnings)
    return curves
