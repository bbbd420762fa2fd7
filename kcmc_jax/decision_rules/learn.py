"""One call from a table to a policy and its honest bound."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from kcmc_jax.analysis.data import Data, DiscreteData, Roles, read_data
from kcmc_jax.analysis.data.roles import list_names
from kcmc_jax.analysis.data.spikes import with_spikes
from kcmc_jax.analysis.estimands import Policy, check_logged
from kcmc_jax.analysis.estimands.base import NO_DROPOUT_WITH_DOSES
from kcmc_jax.analysis.estimation.scores import ESTIMATORS
from kcmc_jax.analysis.nuisance.folds import make_folds
from kcmc_jax.analysis.settings import EstimatorName, Settings
from kcmc_jax.analysis.stages import check_model, on_rows
from kcmc_jax.decision_rules.evaluation import evaluate_held_out
from kcmc_jax.decision_rules.learned import acting_policy
from kcmc_jax.decision_rules.storage import check_storable, with_notations
from kcmc_jax.decision_rules.training import Training
from kcmc_jax.maximin.ascent import STEPS, Ascent
from kcmc_jax.maximin.policies import check_hidden, check_std
from kcmc_jax.models import Model
from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.support.warning import AnalysisWarning
from kcmc_jax.tables.encoder import Encoder
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.size_limits import MAX_BASIS_COLUMNS, check_network, check_size
from kcmc_jax.tables.table import Table

_GAMMA = 2.0
# Each part fits its own models out of fold, so it needs an arm in more than one of its folds.
_FEWEST_ROWS = 2


def learn(
    data: Any,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Iterable[Hashable] | None,
    *,
    model: Model | None = None,
    baseline: Policy | None = None,
    decide_on: Iterable[Hashable] | None = None,
    hidden: Sequence[int] = (),
    std: float | None = None,
    held_out: float = 0.5,
    optimizer: Any = None,
    steps: int = STEPS,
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
) -> Any:
    """Learn the policy whose worst case is best on some rows, and bound its value on the rest.

    A higher outcome is better. The arguments not listed here are those of `analyze`.

    Args:
        model: `Tan(2)` by default, and `LikelihoodRatio(2)` for a continuous action.
        baseline: the policy now in use. The gain over it is then maximised, and it is kept unless
            the held-out interval of that gain lies above 0.
        decide_on: the covariates that the policy may read; all by default.
        hidden: the widths of a network's hidden layers. With none the policy is linear.
        std: for a continuous action, the standard deviation of the Gaussian policy.
        held_out: the share of the rows, or of the clusters, kept for the bound.
        subgroup: as a column's name, it lets the policy keep the baseline outside the subgroup.
        optimizer, steps: as in `learn_policy`.

    Returns:
        A `LearnedPolicy`, or a list of them, one a level, if the model holds a list.

    References:
        Kallus and Zhou (2018), *Confounding-robust policy improvement*.

    Examples:
        >>> from kcmc_jax import Always, Tan
        >>> from kcmc_jax.datasets import ConfoundedDesign
        >>> data = ConfoundedDesign().sample(1000), "outcome", "treatment", ["x1", "x2"]
        >>> policy = learn(*data, model=Tan(3), baseline=Always(0))
        >>> policy.improved, policy.predict({"x1": [0.5], "x2": [0.0]}).tolist()
        (False, [0])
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
    ascent, continuous = Ascent(optimizer, steps, solver, progress), std is not None
    check_hidden(hidden)
    if continuous:
        check_std(std)
    table = Table(data)
    if baseline is not None:
        baseline = acting_policy(baseline)
        _check_baseline(baseline, continuous)
        baseline = with_notations(baseline, table)
    roles = Roles(
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        continuous=continuous,
        inputs={} if baseline is None else baseline._inputs(),
        propensity=propensity,
        logging_prob=logging_prob,
        sample_weight=sample_weight,
        cluster=cluster,
        subgroup=subgroup,
        drop_missing=drop_missing,
        keep_missing=keep_missing,
        no_dropout=NO_DROPOUT_WITH_DOSES if continuous else "",
    )
    logs = with_spikes(read_data(table, roles), ESTIMATORS[estimator].doubly_robust)
    encoder, marker = _policy_encoder(logs, table, decide_on), _subgroup_column(table, subgroup)
    check_network([len(encoder.owners), *hidden, logs.arm_count], len(logs))
    if baseline is not None:
        check_logged(baseline, baseline._functionals(logs), logs)
    model = logs.default_model(_GAMMA) if model is None else model
    check_model(logs, model)
    first, second = _split(logs, held_out, settings)
    _check_basis(first, baseline, features=0)
    record = {
        "baseline": None if baseline is None else repr(baseline),
        "decide_on": encoder.names,
        "hidden": [int(width) for width in hidden],
        "std": std and float(std),
        "steps": ascent.steps,
        "training_rows": len(first),
        "held_out_rows": len(second),
    }

    with fitting_context():
        path = [model.with_level(x) for x in model.level] if np.ndim(model.level) else [model]
        training, policies = Training.prepare(first, baseline, settings), []
        _check_basis(first, baseline, training.features.shape[1])
        for each in path:
            trained = training.fit(on_rows(first, each), encoder, hidden, std, seed, ascent)
            policies.append(
                evaluate_held_out(trained, baseline, second, each, settings, record, marker)
            )
    for message in dict.fromkeys(message for policy in policies for message in policy.warnings):
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return policies if np.ndim(model.level) else policies[0]


def _check_baseline(baseline: Policy, continuous: bool) -> None:
    """Refuse, before any work, a baseline that could not be returned and saved."""
    check_storable(baseline)
    if baseline._continuous and not continuous:
        raise ValueError(
            f"baseline {baseline!r} has a continuous action. Pass std=, the standard deviation of "
            "the policy to be learned."
        )
    if continuous and not baseline._continuous:
        raise ValueError(f"std is for a continuous action, but baseline {baseline!r} chooses arms.")


def _check_basis(data: Data, baseline: Policy | None, features: int) -> None:
    """Refuse a training basis that is too large: a constant, the predictions and the features."""
    groups = data.arm_count * (1 if baseline is None else 2)  # a gain has both signs in each arm
    columns = groups * (1 + (3 if data.has_binary_outcome else 2) + features)
    what = f"The basis for learning, with {data.arm_count:,} arms,"
    check_size(what, len(data), columns, MAX_BASIS_COLUMNS, "Merge arms, or use fewer features.")


def _policy_encoder(data: Data, table: Table, names: Iterable[Hashable] | None) -> Encoder:
    """The encoding of the covariates that the policy reads; a constant one is not among them."""
    known = data.encoder.names
    given = known if names is None else table.expand(list_names(table, names, "decide_on"))
    for name in given:
        table.require(name, "decide_on")
        if plain_label(name) not in known:
            raise ValueError(
                f"decide_on names column {name!r}, which is not a covariate. Add it to covariates."
            )
    chosen = set(map(plain_label, given))
    return Encoder(tuple(x for x in data.encoder.covariates if x.name in chosen and x.center))


def _subgroup_column(table: Table, subgroup: Any) -> str | None:
    """The name by which a policy can find the subgroup in new rows, if it has one."""
    named = isinstance(subgroup, str | tuple) and subgroup in table
    return str(subgroup) if named else None


def _split(data: Data, share: Any, settings: Settings) -> tuple[Data, Data]:
    """The training rows and the held-out rows. Clusters stay whole, and arms are dealt evenly."""
    if not (isinstance(share, Real) and 0 < float(share) < 1):
        raise ValueError(f"held_out must be a share between 0 and 1, such as 0.5, not {share!r}.")
    place = make_folds(data, data.cluster.max() + 1, settings.seed).of_row
    held = np.floor((place + 1) * float(share)) > np.floor(place * float(share))
    for name, rows in (("training", ~held), ("held-out", held)):
        if (units := len(np.unique(data.cluster[rows]))) < settings.folds:
            raise ValueError(
                f"The {name} part has {units} independent rows or clusters, fewer than folds = "
                f"{settings.folds}. Use more rows, or change held_out."
            )
        if not data.subgroup[rows].any():
            raise ValueError(f"The {name} part holds no row of the subgroup. Use a larger one.")
        counts = np.bincount(data.arm[rows], minlength=data.arm.max() + 1)
        if isinstance(data, DiscreteData) and counts.min() < _FEWEST_ROWS:
            raise ValueError(
                f"The arm {data.labels[counts.argmin()]!r}, one of {len(counts):,}, has "
                f"{counts.min()} row(s) in the {name} part. Merge or drop rare arms, or pass std= "
                "if the action is continuous."
            )
    note = f"The bound uses only the {held.sum():,} rows that were held out from learning."
    return data.take(~held), data.take(held).noting(note)
