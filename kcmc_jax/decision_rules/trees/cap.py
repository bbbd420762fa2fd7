"""The best tree whose mean cost stays under a cap.

A price on the cost turns this into a plain search. But as the price rises the best tree jumps from
spending too much to spending too little. So the trees on either side of that jump have their splits
moved, and their leaves are given the best actions that the cap allows, of which one may be random.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from kcmc_jax.decision_rules.costs import refuse_cap
from kcmc_jax.decision_rules.trees.search import Search, Shape, leaf_sums

# Less than this share of a sum, or this chance, is rounding.
_ROUNDING = 1e-9


class Tree(NamedTuple):
    shape: Shape
    chances: np.ndarray  # (leaves, A)
    gain: float
    cost: float


@dataclass(frozen=True)
class CappedSearch:
    """A search whose scores and `costs` both carry the rows' weights, so that sums are means."""

    search: Search
    costs: np.ndarray  # (n, A)
    cap: float
    depth: int
    can_defer: bool  # the last action then keeps current practice, which is never left to chance

    def best(self) -> Tree:
        dear = self._at_price(0.0)
        if self._is_within_cap(dear):
            return dear
        cheap = self._cheapest()
        if not self._is_within_cap(cheap):
            raise refuse_cap(self.cap, cheap.cost, f"tree of depth {self.depth}")
        while True:
            # At this price the two are equally good. A tree that is better replaces one of them.
            price = (dear.gain - cheap.gain) / (dear.cost - cheap.cost)
            found = self._at_price(price)
            if found.gain - dear.gain - price * (found.cost - dear.cost) <= self._least_gain:
                return self._best_near(cheap, dear, max(price, 0.0))
            if self._is_within_cap(found):
                cheap = found
            else:
                dear = found

    @property
    def _least_gain(self) -> float:
        return _ROUNDING * float(np.abs(self.search.scores).sum())

    def _is_within_cap(self, tree: Tree) -> bool:
        return bool(tree.cost <= self.cap + _ROUNDING * np.abs(self.costs).sum())

    def _at_price(self, price: float) -> Tree:
        return self._best_for(self.search.scores - price * self.costs)

    def _cheapest(self) -> Tree:
        return self._best_for(-self.costs)

    def _best_for(self, scores: np.ndarray) -> Tree:
        shape = replace(self.search, scores=scores).best(self.depth)
        chances = best_actions(self._sums(shape, scores))
        gain, cost = (
            np.sum(chances * self._sums(shape, x)) for x in (self.search.scores, self.costs)
        )
        return Tree(shape, chances, float(gain), float(cost))

    def _sums(self, shape: Shape, terms: np.ndarray) -> np.ndarray:
        return leaf_sums(shape, self.search.covariates, terms)

    def _best_near(self, cheap: Tree, dear: Tree, price: float) -> Tree:
        """The best of the trees that differ from one of these two in at most one split."""
        terms = np.column_stack([self.search.scores, self.costs, np.ones(len(self.costs))])
        candidates = []
        for shape in dict.fromkeys([*self._variants(cheap.shape), *self._variants(dear.shape)]):
            sums = self._sums(shape, terms)
            if shape is None or sums[:, -1].min() >= self.search.min_leaf:
                gains, costs = np.hsplit(sums[:, :-1], 2)
                # By duality no actions within the cap can gain more than this.
                ceiling = (gains - price * costs).max(axis=1).sum() + price * self.cap
                candidates.append((ceiling, shape, gains, costs))
        best = cheap
        for ceiling, shape, gains, costs in sorted(candidates, key=lambda each: -each[0]):
            if ceiling <= best.gain + self._least_gain:
                break
            if (chances := self._actions_within_cap(gains, costs)) is not None:
                found = Tree(shape, chances, np.sum(chances * gains), np.sum(chances * costs))
                best = found if found.gain > best.gain + self._least_gain else best
        return best

    def _variants(self, shape: Shape) -> Iterator[Shape]:
        """The shape, and each that has one split moved along its covariate."""
        yield shape
        if shape is not None:
            splits = len(self.search.covariates[shape.covariate].sides)
            yield from (shape._replace(split=split) for split in range(splits))
            yield from (shape._replace(left=left) for left in self._variants(shape.left))
            yield from (shape._replace(right=right) for right in self._variants(shape.right))

    def _actions_within_cap(self, gains: np.ndarray, costs: np.ndarray) -> np.ndarray | None:
        """The leaves' best chances, or None if none meet the cap. At most one leaf is random."""
        leaves, actions = gains.shape
        cheapest = costs.min(axis=1, keepdims=True)
        extra_cost = costs - cheapest
        extra_gain = gains - gains.min(axis=1, keepdims=True)
        room = self.cap - cheapest.sum()
        unit = extra_cost.max() or 1.0
        is_whole = np.zeros((leaves, actions))
        is_whole[:, -1] = self.can_defer
        solution = milp(
            -extra_gain.ravel() / (extra_gain.max() or 1.0),
            integrality=is_whole.ravel(),
            bounds=Bounds(0, 1),
            constraints=[
                LinearConstraint(np.repeat(np.eye(leaves), actions, axis=1), 1, 1),
                LinearConstraint(extra_cost.ravel() / unit, ub=room / unit),
            ],
        )
        if not solution.success:
            return None
        chances = np.where(is_whole.ravel(), solution.x.round(), solution.x).reshape(leaves, -1)
        chances[chances < 1e3 * _ROUNDING] = 0
        return chances / chances.sum(axis=1, keepdims=True)


def best_actions(sums: np.ndarray) -> np.ndarray:
    """Each leaf's sure choice of its best action. A tie goes to the last, which may defer."""
    actions = sums.shape[1]
    return np.eye(actions)[actions - 1 - sums[:, ::-1].argmax(axis=1)]
