"""The policy that `learn` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Bool, Float

from kcmc_jax.analysis.estimands.policies import Policy
from kcmc_jax.analysis.reporting.report import Report
from kcmc_jax.decision_rules import files, storage
from kcmc_jax.decision_rules.descriptions import Description, Words, answer_text, percent
from kcmc_jax.decision_rules.networks.policy import NetworkPolicy
from kcmc_jax.decision_rules.schema import Document
from kcmc_jax.decision_rules.subgroup_policy import SubgroupPolicy
from kcmc_jax.decision_rules.trees.plot import plot_tree
from kcmc_jax.decision_rules.trees.policy import Leaf, TreePolicy
from kcmc_jax.support.warning import Doubt, issue
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.kinds import TableLike
from kcmc_jax.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The codes of the warnings are saved among the settings, which every format version leaves open.
_CODES = files.WARNING_CODES


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LearnedPolicy(Policy):
    """A policy for new tables and for `analyze`, with its bound on rows it never saw.

    Attributes:
        lower, lower_ci: the held-out lower bound, and the lower end of its two-sided interval. With
            a baseline they bound the gain over it, and are 0 if the baseline was kept. With
            `minimize` they bound the reduction against the baseline, or else minus the outcome.
            They are net of any `cost`, unless there was a `max_cost`.
        improved: whether the learned rule beat the baseline; None without one. If it is False,
            this policy is the baseline, unless that costs more than `max_cost`.
        mean_cost: this policy's, on the held-out rows; None without a `cost`.
        arms: the sorted labels of the K arms; None for a continuous action.
        history: the training bound at each step, which stays level once validation has stopped the
            ascent. A tree has one entry. It is optimistic.
        warnings: what puts the result in doubt.
        settings: the arguments, the seed and the package's version.
        report: the analysis of the learned rule on the held-out rows, in the outcome's own
            direction. It is not saved, and is also None if those rows cannot tell the rule from
            the baseline.
    """

    lower: float
    lower_ci: float
    improved: bool | None
    arms: tuple[Any, ...] | None
    history: Float[np.ndarray, " steps"]
    warnings: tuple[Doubt, ...]
    settings: dict[str, Any]
    report: Report | None
    _acting: Policy
    _summary: str
    mean_cost: float | None = None

    def predict_proba(self, data: TableLike) -> Float[np.ndarray, "n K"]:
        """The probability of each of the `arms` on each row; NaN where the policy `defers`."""
        if self.arms is None:
            raise ValueError("A continuous action has no arms. `predict` gives its mean.")
        table = self._read(data)
        chances = self._probabilities(table, Arms(self.arms))
        return np.where(self._deferred(table)[:, None], np.nan, chances)

    def predict(self, data: TableLike) -> np.ndarray:
        """The likeliest arm, or the mean of a continuous action, on each row of a table.

        The bounds are those of the random policy, which draws each action with its probability,
        and so is the cost. A policy that can defer gives an array of objects, with None where it
        `defers`.
        """
        table = self._read(data)
        deferred = self._deferred(table)
        if deferred.all():
            return np.full(len(table), None)
        if self.arms is None:
            actions = self._normal(table)[0]
        else:
            actions = np.array(self.arms)[
                self._probabilities(table, Arms(self.arms)).argmax(axis=1)
            ]
        return np.where(deferred, np.array(None), actions) if self._can_defer else actions

    def defers(self, data: TableLike) -> Bool[np.ndarray, " n"]:
        """Whether the policy keeps current practice on each row, and so names no action."""
        return self._deferred(self._read(data))

    def describe(self) -> str:
        """The rule as text, in the table's own columns and units."""
        return Description("\n".join(self._words.policy(self._acting)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a decision tree, and return the axes."""
        tree = self._rule
        if not isinstance(tree, TreePolicy):
            raise ValueError(
                f"Only a tree can be drawn, but this policy is {tree!r}. A tree comes from "
                "learn(depth=...), unless that keeps the baseline. describe() tells any policy."
            )
        words = self._words

        def of_leaf(leaf: Leaf) -> list[str]:
            return [*words.leaf(leaf), f"{percent(leaf.share)} of the sample"]

        title = f"A policy for {words.treatment}"
        if isinstance(self._acting, SubgroupPolicy):
            title += f", in the subgroup {self._acting.column or ''}".rstrip()
        return plot_tree(ax, tree.root, title, answer_text, of_leaf)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy and its encoders as JSON, which every later release will `load`."""
        document = Document(
            policy=storage.entry_of(self._acting),
            arms=None if self.arms is None else list(self.arms),
            improved=self.improved,
            lower=_to_json(self.lower),
            lower_ci=_to_json(self.lower_ci),
            summary=self._summary,
            warnings=[str(doubt) for doubt in self.warnings],
            settings=self.settings | _saved_codes(self.warnings),
            history=self.history.tolist(),
            mean_cost=self.mean_cost,
        )
        files.write_document(path, document)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a policy that `save` wrote. The file holds only data, and no code is run."""
        saved = files.read_document(path)
        with files.blaming(path):
            arms = storage.labels_of(saved.arms)
            acting = storage.policy_of(saved.policy, arms)
        learned_in_subgroup = saved.settings.get("subgroup") and saved.improved is not False
        if learned_in_subgroup and isinstance(acting, NetworkPolicy):  # as version 1 holds it
            acting = SubgroupPolicy(acting, None, None)
        return cls(
            lower=_from_json(saved.lower),
            lower_ci=_from_json(saved.lower_ci),
            improved=saved.improved,
            mean_cost=saved.mean_cost,
            arms=arms,
            history=np.array(saved.history, np.float64),
            warnings=_loaded_warnings(saved),
            settings={name: x for name, x in saved.settings.items() if name != _CODES},
            report=None,
            _acting=acting,
            _summary=saved.summary,
        )

    def _read(self, data: TableLike) -> Table:
        """The table to act on, after a warning if the policy goes beyond its evidence there."""
        table = Table(data)
        if isinstance(self._acting, SubgroupPolicy):
            issue(self._acting.warnings_on(table), stacklevel=3)
        return table

    @property
    def _rule(self) -> Policy:
        """The policy that acts on the rows which it was learned for."""
        return self._acting.rule if isinstance(self._acting, SubgroupPolicy) else self._acting

    @property
    def _words(self) -> Words:
        return Words(str(self.settings.get("treatment", "action")), self.arms or ())

    @property
    def _continuous(self) -> bool:
        return self.arms is None

    @property
    def _can_defer(self) -> bool:
        return self._acting._can_defer

    def _deferred(self, table: Table) -> np.ndarray:
        return self._acting._deferred(table)

    def _inputs(self) -> dict[str, Any]:
        return self._acting._inputs()

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        return self._acting._choices(table)

    def _normal(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return self._acting._normal(table)

    def __repr__(self) -> str:
        # One short line, because reports quote it.
        rule = self._rule
        if not isinstance(rule, NetworkPolicy | TreePolicy):
            return f"LearnedPolicy(kept {rule!r})"
        names = [repr(covariate.name) for covariate in rule.covariates]
        if len(names) > 6:
            names[6:] = ["..."]
        return f"LearnedPolicy(on {', '.join(names) or 'no column'})"

    def __str__(self) -> str:
        return "\n".join([self._summary, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def acting_policy(policy: Policy) -> Policy:
    """The policy that makes the choices, without the record of how it was learned."""
    return policy._acting if isinstance(policy, LearnedPolicy) else policy


def _saved_codes(warnings: tuple[Doubt, ...]) -> dict[str, Any]:
    codes = [doubt.code for doubt in warnings]
    return {_CODES: codes} if set(codes) - {"unknown"} else {}


def _loaded_warnings(saved: Document) -> tuple[Doubt, ...]:
    """A file that holds no codes, as those of the first releases do, gives the code "unknown"."""
    codes = saved.settings.get(_CODES)
    if not isinstance(codes, list) or [type(x) for x in codes] != [str] * len(saved.warnings):
        codes = ["unknown"] * len(saved.warnings)
    return tuple(map(Doubt, codes, saved.warnings))


def _to_json(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None


def _from_json(bound: float | None) -> float:
    return -np.inf if bound is None else float(bound)
