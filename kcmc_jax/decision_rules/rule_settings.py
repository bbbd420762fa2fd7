"""The arguments of `learn` that `analyze` lacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands import Policy
from kcmc_jax.decision_rules.trees.policy import MAX_DEPTH
from kcmc_jax.maximin.policies import check_hidden, check_std
from kcmc_jax.models import Model
from kcmc_jax.support.checks import check_count
from kcmc_jax.tables.kinds import Names


@dataclass(frozen=True, kw_only=True)
class RuleSettings:
    """They are checked as far as that needs no table."""

    baseline: Policy | None
    minimize: bool
    decide_on: Names | None
    hidden: Sequence[int]
    std: float | None
    held_out: float
    optimizer: Any
    steps: int
    depth: int | None
    min_leaf: int | None
    cost: Any
    max_cost: float | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", check_hidden(self.hidden))
        if self.continuous:
            check_std(self.std)
        if not isinstance(self.minimize, bool | np.bool_):
            raise TypeError(f"minimize must be True or False, not {self.minimize!r}.")
        if self.continuous and not (self.cost is None and self.max_cost is None):
            raise ValueError(
                "cost and max_cost are for arms, but std makes the action a dose. Subtract the "
                "dose's cost from the outcome, or cut the dose into a few arms."
            )
        if self.depth is not None:
            self._check_tree()
        elif self.min_leaf is not None:
            raise ValueError("min_leaf is the least size of a tree's leaves, so it needs depth.")

    @property
    def direction(self) -> int:
        """The sign with which the outcome is a gain."""
        return -1 if self.minimize else 1

    @property
    def continuous(self) -> bool:
        return self.std is not None

    def check_model(self, model: Model) -> None:
        if self.depth is not None and model.divergence is not None:
            raise ValueError(
                f"A tree needs a box, such as Tan(2), but the model {model!r} has a divergence. "
                "Its one budget ties all the leaves together, so they cannot be searched apart. "
                "Use a box alone, or leave depth out for a linear rule or a network."
            )

    def _check_tree(self) -> None:
        is_whole = isinstance(self.depth, Integral) and not isinstance(self.depth, bool)
        if not (is_whole and 1 <= int(self.depth or 0) <= MAX_DEPTH):
            raise ValueError(f"depth must be 1, 2 or 3, or None for no tree, not {self.depth!r}.")
        object.__setattr__(self, "depth", int(self.depth or 0))
        if self.min_leaf is not None:
            object.__setattr__(self, "min_leaf", check_count("min_leaf", self.min_leaf))
        if self.continuous:
            raise ValueError(
                "A tree chooses among arms, but std makes the action a continuous dose. Cut the "
                "dose into a few arms, or leave depth out."
            )
        if self.hidden or self.optimizer is not None:
            raise ValueError(
                "depth asks for a tree, but hidden and optimizer are for a network. Pass only one "
                "of the two kinds."
            )
