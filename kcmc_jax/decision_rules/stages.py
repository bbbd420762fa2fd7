"""The work of `learn`: check, split the rows, train on one part, and bound on the other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Policy, check_logged
from kcmc_jax.analysis.estimands.base import NO_DROPOUT_WITH_DOSES
from kcmc_jax.analysis.estimation.censored_scores import why_unfollowed
from kcmc_jax.analysis.estimation.scores import ESTIMATORS
from kcmc_jax.analysis.outcomes import Censored, Risk
from kcmc_jax.analysis.question import check_methods, check_model, on_rows
from kcmc_jax.analysis.sample import Sample, read_sample
from kcmc_jax.analysis.screening import announce_levels, screened
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.decision_rules.evaluation import Evaluation
from kcmc_jax.decision_rules.learned import LearnedPolicy, acting_policy
from kcmc_jax.decision_rules.storage import check_storable, with_notations
from kcmc_jax.decision_rules.training import Training
from kcmc_jax.intake import Data, DiscreteData, Intake
from kcmc_jax.intake.roles import list_names
from kcmc_jax.learners.folds import make_folds
from kcmc_jax.maximin.ascent import Ascent
from kcmc_jax.maximin.policies import check_hidden, check_std
from kcmc_jax.models import Model
from kcmc_jax.support.threads import fitting_context
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.encoder import Encoder
from kcmc_jax.tables.kinds import ColumnLike, Names
from kcmc_jax.tables.labels import plain_label
from kcmc_jax.tables.size_limits import MAX_BASIS_COLUMNS, check_network, check_size
from kcmc_jax.tables.table import Table

_DEFAULT_GAMMA = 2.0
# Each part fits its own models out of fold, so it needs an arm in more than one of its folds.
_FEWEST_ROWS = 2


@dataclass(frozen=True, kw_only=True)
class RuleSettings:
    """The arguments of `learn` that `analyze` lacks."""

    baseline: Policy | None
    minimize: bool
    decide_on: Names | None
    hidden: Sequence[int]
    std: float | None
    held_out: float
    optimizer: Any
    steps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", check_hidden(self.hidden))
        if self.continuous:
            check_std(self.std)
        if not isinstance(self.minimize, bool | np.bool_):
            raise TypeError(f"minimize must be True or False, not {self.minimize!r}.")

    @property
    def direction(self) -> int:
        """The sign with which the outcome is a gain."""
        return -1 if self.minimize else 1

    @property
    def continuous(self) -> bool:
        return self.std is not None


def learn_rules(
    intake: Intake,
    outcome: Any,
    subgroup: ColumnLike,
    model: Model | None,
    rule: RuleSettings,
    settings: Settings,
) -> list[LearnedPolicy]:
    """One policy for each level of the model."""
    ascent = Ascent(rule.optimizer, rule.steps, settings.solver, settings.progress)
    baseline = _read_baseline(rule, intake.table)
    logs = read_sample(
        intake,
        outcome,
        subgroup,
        handles_spikes=ESTIMATORS[settings.estimator].doubly_robust,
        continuous=rule.continuous,
        inputs={} if baseline is None else baseline._inputs(),
        no_dropout=NO_DROPOUT_WITH_DOSES if rule.continuous else "",
    )
    encoder = _policy_encoder(logs.data, intake.table, rule.decide_on)
    check_network([len(encoder.owners), *rule.hidden, logs.data.arm_count], len(logs))
    if baseline is not None:
        check_logged(baseline, baseline._functionals(logs), logs)
    if model is None:
        model = logs.data.default_model(_DEFAULT_GAMMA)
    check_model(logs.data, model)
    check_methods(logs, settings)
    if reason := why_unfollowed(logs, range(logs.data.arm_count)):
        raise ValueError(reason)
    logs = screened(logs).warning(*announce_levels(logs, model), *_direction_doubts(logs, rule))
    first, second = _split(logs, rule.held_out, settings)
    _check_basis(first, baseline, features=0)
    record = {
        "baseline": None if baseline is None else repr(baseline),
        "minimize": bool(rule.minimize),
        "decide_on": encoder.names,
        "hidden": list(rule.hidden),
        "std": rule.std and float(rule.std),
        "steps": ascent.steps,
        "training_rows": len(first),
        "held_out_rows": len(second),
    }
    marker = _subgroup_column(intake.table, subgroup)
    evaluation = Evaluation(second, baseline, rule.direction, settings, record, marker)
    policies = []
    with fitting_context(settings.n_jobs):
        path = [model.with_level(x) for x in model.level] if np.ndim(model.level) else [model]
        training = Training.prepare(first, baseline, rule.direction, settings)
        _check_basis(first, baseline, training.features.shape[1])
        for each in path:
            on_first = on_rows(first.data, each)
            trained = training.fit(on_first, encoder, rule.hidden, rule.std, settings.seed, ascent)
            policies.append(evaluation.of(trained, each))
    return policies


def _direction_doubts(sample: Sample, rule: RuleSettings) -> Iterator[Doubt]:
    outcome = sample.outcome
    is_risk = isinstance(outcome, Risk)
    if isinstance(outcome, Censored) and is_risk != rule.minimize:
        yield Doubt(
            "maximized_risk",
            f"The policy was learned to {'raise' if is_risk else 'shorten'} the {outcome.name}. "
            f"Unless that event is a good one, such as a recovery, pass minimize={is_risk}.",
        )


def _read_baseline(rule: RuleSettings, table: Table) -> Policy | None:
    if rule.baseline is None:
        return None
    baseline = acting_policy(rule.baseline)
    _check_baseline(baseline, rule.continuous)
    return with_notations(baseline, table)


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


def _check_basis(sample: Sample, baseline: Policy | None, features: int) -> None:
    """Refuse a training basis that is too large: a constant, the predictions and the features."""
    data = sample.data
    groups = data.arm_count * (1 if baseline is None else 2)  # a gain has both signs in each arm
    columns = groups * (1 + (3 if sample.outcome.is_binary else 2) + features)
    what = f"The basis for learning, with {data.arm_count:,} arms,"
    check_size(what, len(data), columns, MAX_BASIS_COLUMNS, "Merge arms, or use fewer features.")


def _policy_encoder(data: Data, table: Table, names: Names | None) -> Encoder:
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


def _split(sample: Sample, share: Any, settings: Settings) -> tuple[Sample, Sample]:
    """The training rows and the held-out rows. Clusters stay whole, and arms are dealt evenly."""
    if not (isinstance(share, Real) and 0 < float(share) < 1):
        raise ValueError(f"held_out must be a share between 0 and 1, such as 0.5, not {share!r}.")
    data = sample.data
    place = make_folds(data, data.design.cluster_count, settings.seed).of_row
    held = np.floor((place + 1) * float(share)) > np.floor(place * float(share))
    for name, rows in (("training", ~held), ("held-out", held)):
        if (units := data.design.count_units(rows)) < settings.folds:
            raise ValueError(
                f"The {name} part has {units} independent rows or clusters, fewer than folds = "
                f"{settings.folds}. Use more rows, or change held_out."
            )
        if not sample.population.members[rows].any():
            raise ValueError(f"The {name} part holds no row of the subgroup. Use a larger one.")
        counts = np.bincount(data.arm[rows], minlength=data.arm.max() + 1)
        if isinstance(data, DiscreteData) and counts.min() < _FEWEST_ROWS:
            raise ValueError(
                f"The arm {data.labels[counts.argmin()]!r}, one of {len(counts):,}, has "
                f"{counts.min()} row(s) in the {name} part. Merge or drop rare arms, or pass std= "
                "if the action is continuous."
            )
        if reason := why_unfollowed(sample.within(rows), range(data.arm_count)):
            raise ValueError(f"The {name} part is followed too briefly. {reason}")
    note = f"The bound uses only the {held.sum():,} rows that were held out from learning."
    return sample.take(~held), sample.take(held).noting(note)
