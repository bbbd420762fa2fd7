"""Policies as entries of the schema, and back."""

from numbers import Real
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands.policies import Always, Discrete, Gaussian, Logged, Policy
from kcmc_jax.decision_rules import schema
from kcmc_jax.decision_rules.networks.policy import NetworkPolicy, network_of
from kcmc_jax.decision_rules.subgroup_policy import SubgroupPolicy
from kcmc_jax.decision_rules.trees.policy import TreePolicy
from kcmc_jax.decision_rules.trees.storage import tree_entry, tree_of
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.encoder import Covariate, Encoder
from kcmc_jax.tables.labels import Label, plain_label, quote
from kcmc_jax.tables.notation import KnownColumn
from kcmc_jax.tables.parsing import read_numbers
from kcmc_jax.tables.table import Table

Labels = tuple[Label, ...] | None  # None for a continuous action


def check_storable(baseline: Any) -> None:
    """Refuse a baseline that numbers and names of columns cannot describe."""
    learned = NetworkPolicy | TreePolicy | SubgroupPolicy
    if not isinstance(baseline, Logged | Always | Discrete | Gaussian | learned):
        raise TypeError(
            "baseline must be Logged(), Always(arm), Discrete(...), Gaussian(...) or a "
            f"LearnedPolicy, not {baseline!r}."
        )
    if not all(
        isinstance(x, str | KnownColumn | Real | np.bool_) for x in baseline._inputs().values()
    ):
        raise ValueError(
            "baseline must be made of numbers and names of columns, not arrays, because it may "
            "have to decide on new rows. Add the array to the table as a column."
        )


def with_notations(baseline: Policy, table: Table) -> Policy:
    """The baseline, made to read its columns in any table as it reads them in this one."""

    def known(source: Any) -> Any:
        if not isinstance(source, str):
            return source
        return KnownColumn(source, table.named(source, "baseline", read_numbers).notation)

    match baseline:
        case Discrete():
            return Discrete({arm: known(x) for arm, x in baseline.arms.items()})
        case Gaussian():
            return Gaussian(known(baseline.mean), known(baseline.std))
    return baseline


def entry_of(policy: Policy) -> schema.Policy:
    """Describe a policy by numbers and names of columns."""
    match policy:
        case Always():
            return schema.Always(plain_label(policy.arm))
        case Discrete():
            return schema.Discrete([(plain_label(k), _saved(x)) for k, x in policy.arms.items()])
        case Gaussian():
            return schema.Gaussian(_saved(policy.mean), _saved(policy.std))
        case Logged():
            return schema.Logged()
        case NetworkPolicy():
            return _rule_entry(policy)
        case TreePolicy():
            return tree_entry(policy)
        case SubgroupPolicy(rule=rule, column=column, baseline=baseline):
            inside = entry_of(rule)
            assert isinstance(inside, schema.Rule | schema.Tree)
            return schema.Subgroup(inside, column, None if baseline is None else entry_of(baseline))
    raise TypeError(f"{policy!r} has no saved form.")


def policy_of(entry: schema.Policy, arms: Labels) -> Policy:
    """The policy that an entry describes, after the checks that a schema cannot make."""
    if isinstance(entry, schema.Subgroup):
        baseline = None if entry.baseline is None else policy_of(entry.baseline, arms)
        return SubgroupPolicy(policy_of(entry.rule, arms), entry.column, baseline)
    if isinstance(entry, schema.Logged):
        return Logged()
    if isinstance(entry, schema.Rule):
        return _rule(entry, arms)
    if isinstance(entry, schema.Gaussian) and arms is None:
        return Gaussian(_loaded(entry.mean), _loaded(entry.std))
    if isinstance(entry, schema.Gaussian) or arms is None:
        raise ValueError("the 'kind' of its policy does not fit its 'arms'")
    if isinstance(entry, schema.Tree):
        return tree_of(entry, arms)
    if isinstance(entry, schema.Discrete):
        return Discrete({arm: _loaded(x) for arm, x in entry.arms})
    if Arms(arms).find(entry.arm) is None:
        raise ValueError(f"the 'arm' of its policy, {quote(entry.arm)}, is not among its 'arms'")
    return Always(entry.arm)


def labels_of(arms: list[Label] | None) -> Labels:
    if arms is None:
        return None
    one_type = len({isinstance(label, str) for label in arms}) == 1
    if not one_type or arms != sorted(set(arms)):
        raise ValueError("its 'arms' are not different labels of one type in sorted order")
    return tuple(arms)


def _saved(source: Any) -> schema.Source:
    if not isinstance(source, KnownColumn):
        return source if isinstance(source, str) else float(source)
    name = str(source.name)
    return name if source.notation is None else schema.Column(name, source.notation)


def _loaded(source: schema.Source) -> Any:
    if isinstance(source, schema.Column):
        return KnownColumn(source.name, source.notation)
    return KnownColumn(source, None) if isinstance(source, str) else source


def _rule_entry(policy: NetworkPolicy) -> schema.Rule:
    network = policy.network
    covariates = [
        schema.Covariate(
            x.name,
            None if x.categories is None else list(x.categories),
            list(x.center),
            list(x.scale),
            x.notation,
            x.has_gaps,
        )
        for x in policy.encoder.covariates
    ]
    pairs = zip(network.weights, network.biases, strict=True)
    layers = [schema.Layer(weights.tolist(), biases.tolist()) for weights, biases in pairs]
    return schema.Rule(covariates, getattr(network, "std", None), layers)


def _rule(entry: schema.Rule, arms: Labels) -> NetworkPolicy:
    if (entry.std is None) == (arms is None):
        raise ValueError("a rule must have either 'arms' or a 'std'")
    encoder = Encoder(tuple(map(_covariate, entry.covariates)))
    outputs = 1 if arms is None or len(arms) == 2 else len(arms)
    _check_layers(entry.layers, len(encoder.owners), outputs)
    biases = [np.array(layer.biases) for layer in entry.layers]
    # JSON writes a matrix with no rows as [], whatever its width.
    weights = [np.array(x.weights).reshape(-1, len(x.biases)) for x in entry.layers]
    return NetworkPolicy(encoder, arms, network_of(weights, biases, arms, entry.std))


def _check_layers(layers: list[schema.Layer], inputs: int, outputs: int) -> None:
    if len(layers[0].weights) != inputs:
        raise ValueError("the first of its 'layers' does not fit the covariates in its 'weights'")
    for position, layer in enumerate(layers):
        width = len(layer.biases)
        fits = len(layer.weights) == inputs and all(len(row) == width for row in layer.weights)
        if not fits or (position == len(layers) - 1 and width != outputs):
            raise ValueError(
                "the layers' shapes do not fit each other and the 'arms', in the 'weights' or "
                f"'biases' of `layers[{position}]`"
            )
        inputs = width


def _covariate(entry: schema.Covariate) -> Covariate:
    categories = None if entry.categories is None else tuple(entry.categories)
    if categories is None:
        # A number that is constant wherever it is present has only the column of its gaps.
        widths = {1, 2} if entry.has_gaps else {1}
    else:
        widths = {len(categories) - (len(categories) <= 2) + entry.has_gaps}
    distinct = categories is None or len(set(categories)) == len(categories)
    sized = len(entry.center) in widths and len(entry.scale) == len(entry.center)
    if not (distinct and sized and min(entry.scale, default=0) > 0):
        raise ValueError(
            f"the encoding of {quote(entry.name)} has 'categories', a 'center' or a 'scale' that "
            "is not valid"
        )
    center = tuple(entry.center)
    scale = tuple(entry.scale)
    return Covariate(entry.name, categories, center, scale, entry.notation, entry.has_gaps)
