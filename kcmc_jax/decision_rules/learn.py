"""One call from a table to a policy and its honest bound."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.analysis.settings import EstimatorName, PropensityLike, Settings, picked
from kcmc_jax.decision_rules.learned import LearnedPolicy
from kcmc_jax.decision_rules.rule_settings import RuleSettings
from kcmc_jax.decision_rules.stages import learn_rules
from kcmc_jax.intake import Intake, Roles
from kcmc_jax.maximin.ascent import STEPS
from kcmc_jax.models import Model, OneLevel, Sweep
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.estimators import Features, SupervisedModel
from kcmc_jax.support.warning import issue
from kcmc_jax.tables.kinds import ColumnLike, Names, TableLike
from kcmc_jax.tables.table import Table


class _Options(TypedDict, total=False):
    """The arguments of `learn` that do not decide the type of its result."""

    baseline: Policy | None
    decide_on: Names | None
    hidden: Sequence[int]
    std: float | None
    held_out: float
    optimizer: Any
    steps: int
    propensity: PropensityLike
    logging_prob: ColumnLike
    features: Features | None
    estimator: EstimatorName
    folds: int
    repeats: int | None
    confidence: float
    sample_weight: ColumnLike
    cluster: ColumnLike
    seed: int
    subgroup: ColumnLike
    outcome_model: SupervisedModel | None
    drop_missing: bool
    clip: float | None
    solver: Solver
    progress: bool
    keep_missing: bool
    n_jobs: int | None
    minimize: bool
    depth: int | None
    min_leaf: int | None
    cost: Mapping[Any, ColumnLike] | None
    max_cost: float | None


@overload
def learn(
    data: TableLike,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    *,
    model: OneLevel | None = None,
    **options: Unpack[_Options],
) -> LearnedPolicy: ...


@overload
def learn(
    data: TableLike,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    *,
    model: Sweep,
    **options: Unpack[_Options],
) -> list[LearnedPolicy]: ...


@overload
def learn(
    data: TableLike,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    *,
    model: Model | None,
    **options: Unpack[_Options],
) -> LearnedPolicy | list[LearnedPolicy]: ...


def learn(
    data: TableLike,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Names | None,
    *,
    model: Model | None = None,
    baseline: Policy | None = None,
    decide_on: Names | None = None,
    hidden: Sequence[int] = (),
    std: float | None = None,
    held_out: float = 0.5,
    optimizer: Any = None,
    steps: int = STEPS,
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
    minimize: bool = False,
    depth: int | None = None,
    min_leaf: int | None = None,
    cost: Mapping[Any, ColumnLike] | None = None,
    max_cost: float | None = None,
) -> LearnedPolicy | list[LearnedPolicy]:
    """Learn the policy whose worst case is best on some rows, and bound its value on the rest.

    The arguments not listed here are those of `analyze`.

    Args:
        model: `Tan(2)` by default, and `LikelihoodRatio(2)` for a continuous action.
        baseline: the policy to beat, which for current practice is `Logged()`. The gain over it is
            maximised, and it is kept unless the held-out interval of that gain lies above 0.
        depth: 1, 2 or 3 for a decision tree, which needs arms and a box. Against `Logged()` a leaf
            may keep current practice.
        min_leaf: the fewest training rows in a leaf. By default it is the square root of their
            number, and at least 10 for each arm.
        cost: a mapping from arms to their costs, each a number or a column; other arms are free.
            Costs are in the outcome's unit and are set against it, unless there is a `max_cost`.
        max_cost: a cap on the mean cost of a row, in any unit. The costs are then not subtracted.
        minimize: a lower outcome is better, as for a risk of death. Otherwise a higher one is.
        decide_on: the covariates that the policy may read; all by default.
        hidden: the widths of a network's hidden layers. With none the policy is linear.
        std: for a continuous action, the standard deviation of the Gaussian policy.
        held_out: the share of the rows, or of the clusters, kept for the bound.
        subgroup: as a column's name, it lets the policy keep the baseline outside the subgroup.
        optimizer, steps: as in `learn_policy`. Validation may stop the ascent sooner.

    Returns:
        A `LearnedPolicy`, or a list of them, one a level, if the model holds a list.

    References:
        Kallus and Zhou (2018), *Confounding-robust policy improvement*. Athey and Wager (2021),
        *Policy learning with observational data*, for trees from doubly robust scores.

    Examples:
        >>> from kcmc_jax import Always, Tan
        >>> from kcmc_jax.datasets import ConfoundedDesign
        >>> data = ConfoundedDesign().sample(1000), "outcome", "treatment", ["x1", "x2"]
        >>> policy = learn(*data, model=Tan(3), baseline=Always(0))
        >>> policy.improved, policy.predict({"x1": [0.5], "x2": [0.0]}).tolist()
        (False, [0])
    """
    arguments = locals()
    settings = picked(Settings, arguments)
    rule = picked(RuleSettings, arguments)
    roles = picked(Roles, arguments)
    policies = learn_rules(Intake(Table(data), roles), outcome, subgroup, model, rule, settings)
    issue(dict.fromkeys(doubt for policy in policies for doubt in policy.warnings))
    return policies if model is not None and np.ndim(model.level) else policies[0]
