"""The tree whose leaves, each taking its best action, collect the greatest sum of scores.

At depth 2 every leaf is a rectangle in two covariates. So one histogram of the scores for each pair
of covariates gives the sums of all the leaves that the pair can make.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

# A split must gain more than this share of the scores' size, which is rounding.
_ROUNDING = 1e-10
# At depth 3, the first split is sought on so many of the covariates that do best at depth 2.
_ROOT_COVARIATES = 8


@dataclass(frozen=True)
class Binned:
    """A covariate cut into B bins, and its T candidate splits."""

    codes: np.ndarray  # (n,) each row's bin
    sides: np.ndarray  # (T, B) which bins go left

    def goes_left(self, split: int) -> np.ndarray:
        return self.sides[split][self.codes]


class Fork(NamedTuple):
    """The shape of a tree, without its actions. A leaf is None."""

    covariate: int
    split: int
    left: "Shape" = None
    right: "Shape" = None


Shape = Fork | None


def sums_by(cell: np.ndarray, cells: int, terms: np.ndarray) -> np.ndarray:
    """(cells, A) the sums of the rows of `terms` in each cell."""
    rows = len(cell)
    return csc_array((np.ones(rows), cell, np.arange(rows + 1)), shape=(cells, rows)) @ terms


def leaves_of(shape: Shape, covariates: Sequence[Binned], rows: np.ndarray) -> Iterator[np.ndarray]:
    """From left to right, which of the marked rows reach each leaf."""
    if shape is None:
        yield rows
        return
    left = covariates[shape.covariate].goes_left(shape.split)
    yield from leaves_of(shape.left, covariates, rows & left)
    yield from leaves_of(shape.right, covariates, rows & ~left)


def leaf_sums(shape: Shape, covariates: Sequence[Binned], terms: np.ndarray) -> np.ndarray:
    """(leaves, A) the sums of the rows of `terms` in each leaf."""
    return np.array(list(leaves_of(shape, covariates, np.ones(len(terms), bool))), float) @ terms


@dataclass(frozen=True)
class Search:
    """Some rows, with the score of each action on each."""

    covariates: Sequence[Binned]  # each with at least one split
    scores: np.ndarray  # (n, A)
    min_leaf: int  # the fewest rows that a leaf may hold

    def best(self, depth: int) -> Shape:
        """Exact up to depth 2. Of trees that are equally good it takes the shallower."""
        if depth == 0 or not self.covariates or len(self.scores) < 2 * self.min_leaf:
            return None
        shallower = self.best(depth - 1)
        if depth == 3:
            found = self._best_of_depth_three()
        else:
            found = self._grown(self._best_root(self._stumps if depth == 1 else self._roots), depth)
        return found if self._beats(found, shallower) else shallower

    def value(self, shape: Shape) -> float:
        """The sum of the scores when each leaf takes its best action."""
        return float(leaf_sums(shape, self.covariates, self.scores).max(axis=1).sum())

    @cached_property
    def _rounding(self) -> float:
        return _ROUNDING * float(np.abs(self.scores).sum())

    def _beats(self, shape: Shape, other: Shape) -> bool:
        return self.value(shape) > self.value(other) + self._rounding

    def _first_best(self, values: np.ndarray | list[float]) -> int:
        """Splits in either order can give the same leaves, and rounding must not choose."""
        return int(np.argmax(np.greater_equal(values, np.max(values) - self._rounding)))

    def _best_root(self, values: list[np.ndarray]) -> Shape:
        covariate = self._first_best([each.max() for each in values])
        split = self._first_best(values[covariate])
        return Fork(covariate, split) if values[covariate][split] > -np.inf else None

    def _within(self, rows: np.ndarray) -> "Search":
        covariates = [Binned(each.codes[rows], each.sides) for each in self.covariates]
        return Search(covariates, self.scores[rows], self.min_leaf)

    def _grown(self, root: Shape, depth: int) -> Shape:
        """The best tree that begins with this split."""
        if root is None or depth == 1:
            return root
        left = self.covariates[root.covariate].goes_left(root.split)
        below = (self._within(rows).best(depth - 1) for rows in (left, ~left))
        return Fork(root.covariate, root.split, *below)

    @cached_property
    def _terms(self) -> np.ndarray:
        """Each action's score less the first's, and last a 1 that counts the row."""
        return np.column_stack([self.scores - self.scores[:, :1], np.ones(len(self.scores))])

    @cached_property
    def _total(self) -> np.ndarray:
        return self._terms.sum(axis=0)

    @cached_property
    def _sides(self) -> list[np.ndarray]:
        return [each.sides.astype(float) for each in self.covariates]

    @cached_property
    def _left_sums(self) -> list[np.ndarray]:
        """For each covariate, (A + 1, T) the sums of the terms on the left of each split."""
        pairs = zip(self.covariates, self._sides, strict=True)
        return [(sides @ sums_by(x.codes, sides.shape[1], self._terms)).T for x, sides in pairs]

    def _as_leaf(self, sums: np.ndarray) -> np.ndarray:
        """The best action's sum, or −∞ for too few rows. The first axis is that of the terms."""
        return np.where(sums[-1] >= self.min_leaf, sums[:-1].max(axis=0), -np.inf)

    def _as_leaves(self) -> list[np.ndarray]:
        """For each covariate, (2, T) the value of each side of each split as one leaf."""
        total = self._total[:, None]
        return [np.array([self._as_leaf(x), self._as_leaf(total - x)]) for x in self._left_sums]

    @cached_property
    def _stumps(self) -> list[np.ndarray]:
        """For each covariate, the value of each split with two leaves."""
        return [sides.sum(axis=0) for sides in self._as_leaves()]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        """For each covariate, the value of the best tree of depth 2 that begins with each split."""
        best = self._as_leaves()
        for j, k in combinations_with_replacement(range(len(self.covariates)), 2):
            leaves = self._quadrants(j, k)
            np.maximum(best[j], (leaves[:, 0] + leaves[:, 1]).max(axis=2), out=best[j])
            np.maximum(best[k], (leaves[0] + leaves[1]).max(axis=1), out=best[k])
        return [sides.sum(axis=0) for sides in best]

    def _quadrants(self, j: int, k: int) -> np.ndarray:
        """(2, 2, Tⱼ, Tₖ) the value of the leaf on each side of a split of j and of a split of k."""
        of_j = self._sides[j]
        of_k = self._sides[k]
        bins = of_j.shape[1], of_k.shape[1]
        cell = self.covariates[j].codes * bins[1] + self.covariates[k].codes
        histogram = sums_by(cell, bins[0] * bins[1], self._terms).T.reshape(-1, *bins)
        left_left = of_j @ np.ascontiguousarray(histogram) @ of_k.T
        left_right = self._left_sums[j][:, :, None] - left_left
        right_left = self._left_sums[k][:, None, :] - left_left
        right_right = (self._total[:, None] - self._left_sums[j])[:, :, None] - right_left
        quadrants = (left_left, left_right), (right_left, right_right)
        return np.array([[self._as_leaf(sums) for sums in pair] for pair in quadrants])

    def _best_of_depth_three(self) -> Shape:
        """Grow some promising first splits, and move the best one for as long as that gains."""
        grown = [self._grown(root, 3) for root in self._promising_roots()]
        best = grown[self._first_best(list(map(self.value, grown)))]
        while best is not None and self._beats(moved := self._grown(self._new_root(best), 3), best):
            best = moved
        return best

    def _promising_roots(self) -> list[Shape]:
        """Each good covariate's best split for depth 2, and its most even one."""
        roots: list[Shape] = [None]
        order = np.argsort([-values.max() for values in self._roots], kind="stable")
        for j in sorted(order[:_ROOT_COVARIATES].tolist()):
            unevenness = np.abs(self._left_sums[j][-1] - len(self.scores) / 2)
            splits = dict.fromkeys([self._first_best(self._roots[j]), int(unevenness.argmin())])
            roots += [Fork(j, split) for split in splits if self._roots[j][split] > -np.inf]
        return roots

    def _new_root(self, tree: Fork) -> Shape:
        """The split that best deals the rows to the two subtrees as they now act."""
        left = self.covariates[tree.covariate].goes_left(tree.split)
        earned = np.empty((len(self.scores), 2))
        for side, (subtree, own) in enumerate([(tree.left, left), (tree.right, ~left)]):
            for rows in leaves_of(subtree, self.covariates, np.ones(len(left), bool)):
                action = self.scores[rows & own].sum(axis=0).argmax()
                earned[rows, side] = self.scores[rows, action]
        return replace(self, scores=earned).best(1)
