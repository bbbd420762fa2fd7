"""A decision tree that reads the user's own columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.tables.encoder import Covariate
from kcmc_jax.tables.labels import Label
from kcmc_jax.tables.table import Table

MAX_DEPTH = 3


@dataclass(frozen=True)
class Condition:
    """A question about one covariate. With no threshold and no category, whether it is present."""

    covariate: Covariate
    threshold: float | None = None  # it holds for numbers up to and including this
    categories: tuple[str, ...] | None = None  # or for these
    if_missing: bool = False  # whether it holds where the value is missing

    def holds(self, values: np.ndarray) -> np.ndarray:
        """From what `Covariate.read` gives."""
        if self.categories is not None:
            known = self.covariate.categories or ()
            present = np.isin(values, [known.index(category) for category in self.categories])
        else:
            present = values <= (np.inf if self.threshold is None else self.threshold)
        return np.where(np.isnan(values), self.if_missing, present)


@dataclass(frozen=True)
class Leaf:
    chances: tuple[float, ...] | None  # of each arm; None keeps current practice
    share: float  # of the training rows


@dataclass(frozen=True)
class Branch:
    condition: Condition
    yes: "Node"
    no: "Node"


Node = Leaf | Branch
Path = tuple[tuple[Condition, bool], ...]  # the questions from the root down, with their answers


def nodes_of(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Branch):
        yield from nodes_of(node.yes)
        yield from nodes_of(node.no)


def depth_of(node: Node) -> int:
    return 0 if isinstance(node, Leaf) else 1 + max(depth_of(node.yes), depth_of(node.no))


@dataclass(frozen=True, repr=False, eq=False)
class TreePolicy(Policy):
    """It needs only the columns that it asks about."""

    root: Node
    arms: tuple[Label, ...]

    @property
    def covariates(self) -> list[Covariate]:
        branches = (node for node in nodes_of(self.root) if isinstance(node, Branch))
        return list(dict.fromkeys(branch.condition.covariate for branch in branches))

    @property
    def _can_defer(self) -> bool:
        return any(isinstance(x, Leaf) and x.chances is None for x in nodes_of(self.root))

    def _inputs(self) -> dict[str, Any]:
        return {f"column {x.name!r}": x.source for x in self.covariates}

    def _deferred(self, table: Table) -> np.ndarray:
        deferred = np.zeros(len(table), bool)
        for leaf, rows in self._leaves(table) if self._can_defer else ():
            deferred[rows] = leaf.chances is None
        return deferred

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        chances = np.zeros((len(table), len(self.arms)))
        for leaf, rows in self._leaves(table):
            chances[rows] = leaf.chances or 0
        return dict(zip(self.arms, chances.T, strict=True))

    def _leaves(self, table: Table) -> Iterator[tuple[Leaf, np.ndarray]]:
        """Each leaf, with the rows that reach it."""
        values = {covariate: covariate.read(table) for covariate in self.covariates}

        def descend(node: Node, rows: np.ndarray) -> Iterator[tuple[Leaf, np.ndarray]]:
            if isinstance(node, Leaf):
                yield node, rows
                return
            holds = node.condition.holds(values[node.condition.covariate])
            yield from descend(node.yes, rows & holds)
            yield from descend(node.no, rows & ~holds)

        return descend(self.root, np.ones(len(table), bool))

    def __repr__(self) -> str:
        return "<a learned tree>"
