"""Cells of rows with a like history, within which a quantile or a mean needs no model.

Where the states are few, the cells are the states. The quantile of a count, or of the value of a
discrete next state, is a step function of the history, which no line in the predictions follows.
"""

import numpy as np

from kcmc_jax.analysis.sequences.steps import Step
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.learners import DefaultLearner
from kcmc_jax.support.threads import SCIKIT_LEARN

_MOST_CELLS = 32
_ROWS_PER_CELL = 40  # effective ones, on average
_MOST_TREE_ROWS = 20_000


def find_cells(learner: DefaultLearner, steps: list[Step], weight: np.ndarray) -> np.ndarray:
    """The leaves of a tree of the predictions, as many as rows of this `weight` can fill."""
    from sklearn.tree import DecisionTreeRegressor

    size = effective_size(weight) if weight.any() else 0
    count = min(int(size / _ROWS_PER_CELL), _MOST_CELLS)
    if count < 2 or not learner.has_columns:
        return np.zeros(len(weight), int)
    first = steps[0]
    predicted = np.mean([[x.mean, x.spread, x.room] for x in steps], axis=0)[..., first.needed]
    # The policy is among them, since where it changes its arm the weights change too.
    targets = np.hstack([*(predicted / first.unit), first.policy[:, first.needed]])
    rows = slice(None, None, -(-len(weight) // _MOST_TREE_ROWS))
    x = learner.inputs[rows]
    tree = DecisionTreeRegressor(
        max_leaf_nodes=count, min_samples_leaf=max(len(x) // (4 * count), 1), random_state=0
    )
    with SCIKIT_LEARN:
        leaves = tree.fit(x, targets[rows] - targets.mean(axis=0)).apply(learner.inputs)
    return np.unique(leaves, return_inverse=True)[1]
