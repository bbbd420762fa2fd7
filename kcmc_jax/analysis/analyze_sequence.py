"""One call from a long table to the report of a sequence of decisions."""

from collections.abc import Hashable, Sequence

from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.question import sample_for
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.sequences.aggregates import Aggregate
from kcmc_jax.analysis.sequences.courses import read_courses
from kcmc_jax.analysis.sequences.curve import Confounding
from kcmc_jax.analysis.sequences.one_period import as_sequence, without_plans
from kcmc_jax.analysis.sequences.plans import sequence_estimand
from kcmc_jax.analysis.sequences.reading import check_roles, read_trajectories
from kcmc_jax.analysis.sequences.stages import read_depth, read_model, run_sequence_stages
from kcmc_jax.analysis.settings import PropensityLike, Settings, picked
from kcmc_jax.analysis.stages import run_stages
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.intake.panel import Panel
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.table import Table, describe_source


def analyze_sequence(
    data: TableLike,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    *,
    unit: Hashable,
    period: Hashable,
    policy: Estimand | Sequence[Estimand] | None = None,
    model: Model | None = None,
    confounding: Confounding = "lasting",
    aggregate: Aggregate | None = None,
    discount: float = 1.0,
    ended: bool | ColumnLike = None,
    history: int | None = None,
    propensity: PropensityLike = None,
    logging_prob: ColumnLike = None,
    folds: int = 5,
    repeats: int | None = None,
    confidence: float = 0.95,
    sample_weight: ColumnLike = None,
    cluster: ColumnLike = None,
    seed: int = 0,
    subgroup: ColumnLike = None,
    outcome_model: SupervisedModel | None = None,
    drop_missing: bool = False,
    keep_missing: bool = False,
    clip: float | None = None,
    solver: Solver = Newton(),
    progress: bool = True,
    n_jobs: int | None = None,
    strata: ColumnLike = None,
) -> Report:
    """Bound the value or the effect of a policy that decides again in every period.

    The table has one row for each unit and period, in any order, and up to 200 periods. A row's
    covariates precede its action, and its outcome follows it. Arguments that are not described
    here are those of `analyze`.

    Args:
        data: a pandas, Polars or PyArrow table, or a mapping from names to arrays.
        outcome, treatment, covariates: names of its columns. The treatment has two or more arms.
        unit, period: the columns that say whose row it is, and when. Every unit starts at the
            first period and skips none. Periods are numbers, dates or ordered categories.
        policy: `ATE()` by default, which is always treating against never. Also `RiskRatio`,
            `OddsRatio`, `Always`, `Discrete` with columns for a rule that adapts, `Logged`, what
            `learn` returns, or `a - b` or `a / b`. A list, with one a period, is a fixed plan.
        model: `Tan([1, 1.5, 2, 3])` by default, or `LikelihoodRatio`. Its level holds in each
            period, given the history.
        confounding: "lasting" lets one hidden cause act in every period. "memoryless" takes the
            hidden causes as drawn afresh each time, which gives narrower bounds.
        aggregate: the "sum" of a unit's outcomes, or the "last". Left out, it is the sum, unless
            the outcome stands on last rows only, or is the same on all of a unit's rows.
        discount: the outcome of period k, counted from 0, is multiplied by this to the power k.
        ended: why a unit has fewer periods than the longest: true if its episode was over, and
            false if it was lost to follow-up. It is one value, or a column that is read on the
            unit's last row. A lost unit's last row may lack its outcome.
        history: how many earlier periods the fits see; 2 by default. They also see the first
            period and the totals so far. With 0 they see the present covariates alone, which the
            memoryless model then takes as a Markov state, so that long horizons stay precise.
        propensity, logging_prob: given for each row, or a scikit-learn classifier to fit in each
            period. Left out, they are fitted.
        sample_weight, cluster, strata: of the units, and so the same on all of a unit's rows.
        subgroup: true for the units to which the result is to refer; read on their first rows.
        outcome_model: a scikit-learn regressor, fitted in each period to the rewards to come.
        drop_missing: drop every unit that has a missing value, and count them in the report.
        keep_missing: keep rows that lack covariates, and adjust for their being missing.

    Returns:
        A `Report`, whose `periods()` show how many units follow the policy.

    References:
        Tan (2025), *Sensitivity models and bounds under sequential unmeasured confounding in
        longitudinal studies*. Bruns-Smith and Zhou (2023), *Robust fitted-Q-evaluation and
        iteration under sequentially exogenous unobserved confounders*.

    Examples:
        >>> import numpy as np
        >>> from kcmc_jax import Tan
        >>> rng = np.random.default_rng(0)
        >>> drug = rng.integers(2, size=2000)
        >>> visits = {"id": np.arange(2000) // 2, "visit": np.arange(2000) % 2, "drug": drug}
        >>> visits["relief"] = drug + rng.normal(size=2000)
        >>> report = analyze_sequence(
        ...     visits, "relief", "drug", None, unit="id", period="visit", model=Tan([1, 1.5])
        ... )
        >>> round(report.estimate), (report.lower_ci > 0).tolist()
        (2, [True, True])
    """
    arguments = locals()
    settings = picked(Settings, arguments)
    model = read_model(model)
    depth = read_depth(history, confounding)
    intake = Intake(Table(data), picked(Roles, arguments))
    check_roles(intake, outcome, unit, period)
    panel = Panel.read(intake.table, unit, period)
    estimand = sequence_estimand(policy, panel.period_count)
    courses = read_courses(intake.table, panel, outcome, aggregate, discount, ended)
    trajectories = read_trajectories(intake, panel, courses, estimand, subgroup)
    record = {
        "unit": plain_label(unit),
        "period": plain_label(period),
        "confounding": confounding,
        "aggregate": courses.aggregate,
        "discount": courses.discount,
        "ended": describe_source(ended),
        "history": depth,
        "subgroup": describe_source(subgroup),
    }
    if panel.period_count == 1 and not (courses.is_lost | courses.gaps).any():
        estimand = without_plans(estimand)
        sample = sample_for(intake, outcome, subgroup, estimand, model, settings, continuous=False)
        report = as_sequence(
            run_stages(sample, estimand, model, settings), intake.table, panel, record
        )
    else:
        report = run_sequence_stages(
            trajectories, estimand, model, confounding, depth, settings, record
        )
    issue(report.warnings)
    return report
