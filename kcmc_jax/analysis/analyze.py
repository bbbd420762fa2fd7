"""One call from a table to a report."""

from collections.abc import Hashable, Sequence

from kcmc_jax.analysis.answers import Asked
from kcmc_jax.analysis.estimands import Estimand
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.settings import EstimatorName, PropensityLike, Settings, picked
from kcmc_jax.analysis.stages import estimand_of
from kcmc_jax.intake import Roles
from kcmc_jax.intake.imputations import read_tables
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import Features, SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike


def analyze(
    data: TableLike | Sequence[TableLike],
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    *,
    policy: Estimand | None = None,
    model: Model | None = None,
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
    negative_controls: Names | None = None,
) -> Report:
    """Bound the value of a policy, or an effect, under hidden confounding of each given strength.

    It computes in float64 whatever JAX's setting. Each argument that holds one value a row takes
    a column's name or an array of shape (n,). For several questions about one table, use `Study`.

    It is for one decision. On the stacked periods of a treatment that is decided again and again,
    it gives only the effect of a single step. For such a table, use `analyze_sequence`.

    Args:
        data: a pandas, Polars or PyArrow table, or a mapping from names to arrays. A list of
            tables holds multiple imputations of the same rows, whose results are pooled.
        outcome, treatment, covariates: names of its columns. A covariate may be a matrix in the
            mapping, and None stands for no covariates. For a censored time, the outcome is the
            `risk(t)` or the `restricted_mean(t)` of a `TimeToEvent`.
        policy: `ATE()` by default; `ATT`, `ATC`, `ATO`, `RiskRatio`, `OddsRatio`, `Always`,
            `Discrete`, `Gaussian`, `Logged`, what `learn` returns, or `a - b` or `a / b` of two
            policies.
        model: `Tan([1, 1.5, 2, 3])` by default, and `LikelihoodRatio` for a continuous action.
        propensity: (n, K) in the order of the sorted arms, (n,) for the treated of two arms, or a
            scikit-learn model to fit out of fold. Left out, it is fitted: flexibly for
            `augmented`, and by a linear logit for the other estimators.
        logging_prob: instead, the probability or density of the action that was taken.
        features: a transformer such as `Linear()`, a list of them, or `()` for constants alone.
            Left out, the basis is built from the data.
        estimator: "augmented", "normalized" or "plain".
        folds, seed: the split of the rows for everything fitted out of fold.
        repeats: how many splits `augmented` averages over; by default fewer as the rows grow.
        confidence: that of the intervals.
        sample_weight: sampling weights; only their ratios matter.
        cluster: labels of groups of rows that are not independent, or a list of the names of
            columns whose combination marks them, such as `["stratum", "psu"]`.
        subgroup: true on the rows to which the result is to refer. Like a policy, it must depend
            on the covariates alone.
        outcome_model: a scikit-learn model of the outcome, fitted out of fold in each arm. Like
            the other models it gets encoded covariates; `RawColumns(model)` gets them as they are.
            For a `TimeToEvent` it is a survival model in scikit-survival's form.
        drop_missing: drop the rows with a missing value, and count them in the report.
        keep_missing: keep the rows that lack only covariates or the outcome. Being missing is then
            adjusted for, and the sensitivity model covers informative dropout too. It is not for
            censoring, where an outcome is missing because follow-up ended: early events are then
            seen and late survivors are not. For that, use a `TimeToEvent`.
        clip: raise logging probabilities below this to it, and count them in the report.
        solver: any of the core's solvers.
        progress: show a bar once the work has taken a few seconds.
        n_jobs: the number of threads, or -1 for one a core. By default it is as many as BLAS may
            use, up to four. It changes no result, and does not limit a model of your own.
        trim: ask only about the rows on which each arm that the question needs has at least this
            propensity, such as 0.1. Unlike `clip`, it changes whom the result is about.
        strata: labels of the strata within which the rows or clusters were sampled, or a list of
            names as for `cluster`. They change the intervals alone.
        counts: the whole number of identical people that each row stands for, who share its
            outcome too. The result is that of the expanded table.
        negative_controls: names of outcomes that the treatment cannot affect. The report's
            `calibrate()` gives the least Γ that explains each one's apparent effect away.

    Returns:
        A `Report`, with the estimate, and the bounds and confidence intervals at each level.

    References:
        Ishikawa, He and Kanamori, *A Convex Framework for Confounding Robust Inference*,
        arXiv:2309.12450. The augmented estimator extends Dorn, Guo and Kallus (2021),
        *Doubly-valid/doubly-sharp sensitivity analysis for causal inference with unmeasured
        confounding*.

    Examples:
        >>> from kcmc_jax import Tan
        >>> from kcmc_jax.datasets import ConfoundedDesign
        >>> data = ConfoundedDesign().sample(1000)
        >>> report = analyze(data, "outcome", "treatment", ["x1", "x2"], model=Tan([1, 3]))
        >>> (report.lower_ci < ConfoundedDesign().ate).tolist()
        [False, True]
    """
    arguments = locals()
    settings = picked(Settings, arguments | {"offers_trim": True})
    estimand = estimand_of(policy)
    roles = picked(Roles, arguments)
    question = outcome, subgroup, estimand, model, settings, negative_controls
    report = Asked.read(read_tables(data, roles), *question).answer()
    issue(report.warnings)
    return report
