"""From the training rows to the best tree at one level."""

import math
from collections.abc import Iterator

import numpy as np

from kcmc_jax.decision_rules.training import Trained, Training
from kcmc_jax.decision_rules.trees.cap import CappedSearch, best_actions
from kcmc_jax.decision_rules.trees.policy import Branch, Leaf, Node, TreePolicy
from kcmc_jax.decision_rules.trees.search import Search, Shape, leaf_sums
from kcmc_jax.decision_rules.trees.splits import MOST_EXACT_CATEGORIES, Splits, splits_of
from kcmc_jax.models import Model
from kcmc_jax.tables.encoder import Encoder

_LEAF_ROWS_AN_ARM = 10


def fit_tree(
    training: Training, model: Model, encoder: Encoder, depth: int, min_leaf: int | None
) -> Trained:
    data = training.data
    goal = training.goal
    assert data.labels is not None
    members = training.sample.population.members
    mass = training.mass[members]
    if min_leaf is None:
        min_leaf = max(math.ceil(math.sqrt(len(mass))), _LEAF_ROWS_AN_ARM * data.arm_count)
    can_defer = goal.baseline is not None and goal.baseline._can_defer
    actions = data.arm_count + can_defer

    scored = training.scored(model)
    charged = training.costs * goal.is_net
    predicted = scored.predicted.less(charged).by_action[members, :actions]
    scores = mass[:, None] * scored.scores.less(charged).by_action[members, :actions]
    table = data.table.take(members)
    every = (splits_of(each, each.read(table), predicted) for each in encoder.covariates)
    splits = [each for each in every if len(each.binned.sides)]
    search = Search([each.binned for each in splits], scores, min_leaf)

    if goal.cap is None:
        shape = search.best(depth)
        chances = best_actions(leaf_sums(shape, search.covariates, scores))
    else:
        costs = mass[:, None] * training.costs[members, :actions]
        shape, chances, _, _ = CappedSearch(search, costs, goal.cap, depth, can_defer).best()
    leaves = (None if can_defer and x[-1] else tuple(x[: data.arm_count].tolist()) for x in chances)
    root = _node(shape, splits, leaves, mass, np.ones(len(mass), bool))
    return Trained(
        policy=TreePolicy(root, data.labels),
        history=np.array([np.sum(chances * leaf_sums(shape, search.covariates, scores))]),
        failure=scored.failure,
        notes=tuple(_notes(splits, depth, len(mass), min_leaf)),
        record={"depth": depth, "min_leaf": min_leaf},
    )


def _node(
    shape: Shape,
    splits: list[Splits],
    leaves: Iterator[tuple[float, ...] | None],
    mass: np.ndarray,
    rows: np.ndarray,
) -> Node:
    """The tree on these rows, which takes its `leaves` from left to right."""
    share = min(float(mass @ rows), 1.0)
    if shape is None:
        return Leaf(next(leaves), share)
    candidates = splits[shape.covariate]
    left = candidates.binned.goes_left(shape.split)
    yes = _node(shape.left, splits, leaves, mass, rows & left)
    no = _node(shape.right, splits, leaves, mass, rows & ~left)
    if isinstance(yes, Leaf) and isinstance(no, Leaf) and yes.chances == no.chances:
        return Leaf(yes.chances, share)
    return Branch(candidates.condition(shape.split, rows), yes, no)


def _notes(splits: list[Splits], depth: int, rows: int, min_leaf: int) -> Iterator[str]:
    if rows < 2 * min_leaf:
        yield (
            f"The tree cannot split: a leaf needs {min_leaf:,} of the {rows:,} training rows. "
            "Lower min_leaf, or gather more rows."
        )
    elif depth == 3:
        yield (
            "At depth 3 the search is not exhaustive, so a better tree may exist. On the training "
            "rows this one is at least as good as any of depth 2."
        )
    if names := [repr(each.covariate.name) for each in splits if not each.is_exhaustive]:
        yield (
            f"With over {MOST_EXACT_CATEGORIES} categories, only promising groupings of them were "
            f"tried for: {', '.join(names)}."
        )
