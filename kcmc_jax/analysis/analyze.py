"""One call from a table to a report."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

from kcmc_jax.analysis.data import Roles, read_data
from kcmc_jax.analysis.data.spikes import with_spikes
from kcmc_jax.analysis.estimands import ATE, Estimand
from kcmc_jax.analysis.estimation.scores import ESTIMATORS
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.analysis.settings import EstimatorName, Settings
from kcmc_jax.analysis.stages import run_stages
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.warning import AnalysisWarning
from kcmc_jax.tables.table import Table


def analyze(
    data: Any,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Iterable[Hashable] | None,
    *,
    policy: Estimand | None = None,
    model: Model | None = None,
    propensity: Any = None,
    logging_prob: Any = None,
    features: Any = None,
    estimator: EstimatorName = "augmented",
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
) -> Report:
    """Bound the value of a policy, or an effect, under hidden confounding of each given strength.

    It computes in float64 whatever JAX's setting. Each argument that holds one value a row takes
    a column's name or an array of shape (n,).

    Args:
        data: a pandas, Polars or PyArrow table, or a mapping from names to arrays.
        outcome, treatment, covariates: names of its columns. A covariate may be a matrix in the
            mapping, and None stands for no covariates.
        policy: `ATE()` by default; `ATT`, `ATC`, `RiskRatio`, `OddsRatio`, `Always`, `Discrete`,
            `Gaussian`, what `learn` returns, or `a - b` or `a / b` of two policies.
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
        cluster: labels of groups of rows that are not independent.
        subgroup: true on the rows to which the result is to refer. Like a policy, it must depend
            on the covariates alone.
        outcome_model: a scikit-learn model of the outcome, fitted out of fold in each arm. Like
            the other models it gets encoded covariates; `RawColumns(model)` gets them as they are.
        drop_missing: drop the rows with a missing value, and count them in the report.
        keep_missing: keep the rows that lack only covariates or the outcome. Being missing is then
            adjusted for, and the sensitivity model covers informative dropout too.
        clip: raise logging probabilities below this to it, and count them in the report.
        solver: any of the core's solvers.
        progress: show a bar once the work has taken a few seconds.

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
    settings = Settings(
        features=features,
        estimator=estimator,
        folds=folds,
        repeats=repeats,
        confidence=confidence,
        seed=seed,
        outcome_model=outcome_model,
        clip=clip,
        solver=solver,
        progress=progress,
    )
    policy = ATE() if policy is None else policy
    if not isinstance(policy, Estimand):
        raise TypeError(
            f"policy must be ATE(), ATT(), ATC(), RiskRatio(), OddsRatio(), Always(arm), "
            f"Discrete(...), Gaussian(...), a learned policy, or the difference or the ratio of "
            f"two policies, not {policy!r}."
        )
    roles = Roles(
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        continuous=policy._continuous,
        compared=policy._named_arms,
        inputs=policy._inputs(),
        propensity=propensity,
        logging_prob=logging_prob,
        sample_weight=sample_weight,
        cluster=cluster,
        subgroup=subgroup,
        drop_missing=drop_missing,
        keep_missing=keep_missing,
        no_dropout=policy._no_dropout,
    )
    rows = with_spikes(read_data(Table(data), roles), ESTIMATORS[estimator].doubly_robust)
    report = run_stages(rows, policy, model, settings)
    for message in report.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return report
