"""A decision tree as an entry of the schema, and back."""

from kcmc_jax.decision_rules import schema
from kcmc_jax.decision_rules.trees.policy import (
    MAX_DEPTH,
    Branch,
    Condition,
    Leaf,
    Node,
    TreePolicy,
    depth_of,
)
from kcmc_jax.tables.encoder import Covariate
from kcmc_jax.tables.labels import Label, quote

_ROUNDING = 1e-9


def tree_entry(policy: TreePolicy) -> schema.Tree:
    covariates = [
        schema.TreeCovariate(x.name, _listed(x.categories), x.notation, x.has_gaps, x.is_flag)
        for x in policy.covariates
    ]
    return schema.Tree(covariates, _node_entry(policy.root))


def tree_of(entry: schema.Tree, arms: tuple[Label, ...]) -> TreePolicy:
    """The tree that an entry describes, after the checks that a schema cannot make."""
    covariates = {each.name: _covariate(each) for each in entry.covariates}
    if len(covariates) < len(entry.covariates):
        raise ValueError("its tree lists one of its 'covariates' twice")
    root = _node(entry.root, covariates, len(arms))
    if depth_of(root) > MAX_DEPTH:
        raise ValueError(f"its tree has a depth of {depth_of(root)}, and the most is {MAX_DEPTH}")
    return TreePolicy(root, arms)


def _listed(categories: tuple[str, ...] | None) -> list[str] | None:
    return None if categories is None else list(categories)


def _node_entry(node: Node) -> schema.Leaf | schema.Branch:
    if isinstance(node, Leaf):
        return schema.Leaf(None if node.chances is None else list(node.chances), node.share)
    condition = node.condition
    return schema.Branch(
        covariate=condition.covariate.name,
        threshold=condition.threshold,
        categories=_listed(condition.categories),
        if_missing=condition.if_missing,
        yes=_node_entry(node.yes),
        no=_node_entry(node.no),
    )


def _covariate(entry: schema.TreeCovariate) -> Covariate:
    """A tree reads values as they are, so the covariate has no encoded columns."""
    categories = None if entry.categories is None else tuple(entry.categories)
    if categories is not None and len(set(categories)) < len(categories):
        raise ValueError(f"the 'categories' of {quote(entry.name)} are not all different")
    return Covariate(entry.name, categories, (), (), entry.notation, entry.has_gaps, entry.is_flag)


def _node(
    entry: schema.Leaf | schema.Branch, covariates: dict[Label, Covariate], arms: int
) -> Node:
    if isinstance(entry, schema.Branch):
        children = (_node(child, covariates, arms) for child in (entry.yes, entry.no))
        return Branch(_condition(entry, covariates), *children)
    if entry.chances is None:
        return Leaf(None, entry.share)
    if len(entry.chances) != arms or abs(sum(entry.chances) - 1) > _ROUNDING:
        raise ValueError("the 'chances' of a leaf are not one for each arm, with a sum of 1")
    return Leaf(tuple(entry.chances), entry.share)


def _condition(entry: schema.Branch, covariates: dict[Label, Covariate]) -> Condition:
    name = quote(entry.covariate)
    if (covariate := covariates.get(entry.covariate)) is None:
        raise ValueError(f"a branch asks about {name}, which is not among the tree's 'covariates'")
    if not _divides(entry, covariate):
        raise ValueError(
            f"the 'threshold', 'categories' and 'if_missing' of a branch do not divide the values "
            f"of {name} in two"
        )
    categories = None if entry.categories is None else tuple(entry.categories)
    return Condition(covariate, entry.threshold, categories, entry.if_missing)


def _divides(entry: schema.Branch, covariate: Covariate) -> bool:
    if entry.if_missing and not covariate.has_gaps:
        return False
    if covariate.is_flag and entry.threshold not in (0, None):
        return False
    if covariate.categories is None:
        parts_gaps = covariate.has_gaps and not entry.if_missing
        return entry.categories is None and (entry.threshold is not None or parts_gaps)
    if entry.categories is None or entry.threshold is not None:
        return False
    chosen = set(entry.categories)
    known = set(covariate.categories)
    return chosen <= known and 0 < len(chosen) + entry.if_missing < len(known) + covariate.has_gaps
