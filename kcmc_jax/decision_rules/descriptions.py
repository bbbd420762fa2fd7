"""A policy as text, in the user's own columns and units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from kcmc_jax.analysis.estimands import Logged, Policy
from kcmc_jax.analysis.reporting.layout import text_table
from kcmc_jax.decision_rules.networks.policy import NetworkPolicy
from kcmc_jax.decision_rules.subgroup_policy import SubgroupPolicy
from kcmc_jax.decision_rules.trees.policy import Leaf, Node, Path, TreePolicy
from kcmc_jax.maximin import GaussianPolicy
from kcmc_jax.tables.encoder import Covariate
from kcmc_jax.tables.labels import Label
from kcmc_jax.tables.notation import Notation, number_label, round_numbers

_INDENT = "    "
_KEEP = "keep current practice"
_FAR = 20  # standard deviations


class Description(str):
    """Text that a console or a notebook shows as its lines, and not as a quoted string."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Words:
    """How the parts of a policy for one treatment are said."""

    treatment: str
    arms: Sequence[Label]

    def policy(self, policy: Policy) -> list[str]:
        match policy:
            case TreePolicy():
                return list(self._tree(policy.root, ()))
            case NetworkPolicy() if len(policy.network.weights) == 1:
                return self._linear_rule(policy)
            case NetworkPolicy():
                return _network(policy)
            case SubgroupPolicy():
                return self._subgroup(policy)
            case Logged():
                return [f"{_KEEP} on every row"]
        return [f"follow the baseline, {policy!r}, on every row"]

    def leaf(self, leaf: Leaf) -> list[str]:
        """What a leaf does, with one entry for each arm that it may give."""
        if leaf.chances is None:
            return [_KEEP]
        given = [(self._arm(k), chance) for k, chance in enumerate(leaf.chances) if chance]
        if len(given) == 1:
            return [given[0][0]]
        return [f"{arm} with chance {chance:.3g}" for arm, chance in given]

    def _arm(self, position: int) -> str:
        return f"{_name(self.treatment)} = {self.arms[position]!r}"

    def _tree(self, node: Node, path: Path) -> Iterator[str]:
        if isinstance(node, Leaf):
            yield f"{', or '.join(self.leaf(node))}  ({percent(node.share)} of the training sample)"
            return
        for answer, child in (True, node.yes), (False, node.no):
            further = (*path, (node.condition, answer))
            yield f"if {answer_text(further)}:"
            yield from (_INDENT + line for line in self._tree(child, further))

    def _subgroup(self, policy: SubgroupPolicy) -> list[str]:
        inside = self.policy(policy.rule)
        if policy.column is None or policy.baseline is None:
            return [*inside, "It was learned in a subgroup, and has no evidence outside it."]
        return [
            f"if {_name(policy.column)} is true:",
            *(_INDENT + line for line in inside),
            f"if {_name(policy.column)} is false:",
            *(_INDENT + line for line in self.policy(policy.baseline)),
        ]

    def _linear_rule(self, policy: NetworkPolicy) -> list[str]:
        network = policy.network
        (weights,) = map(np.asarray, network.weights)
        if isinstance(network, GaussianPolicy):
            heads = ["mean"]
            rule = (
                f"Draw {_name(self.treatment)} from a normal distribution with a standard "
                f"deviation of {network.std:g}. Its mean is the sum of:"
            )
        elif weights.shape[1] == 1:
            heads = ["score"]
            rule = (
                f"Give {self._arm(1)} with chance 1 / (1 + exp(-score)), and otherwise "
                f"{self._arm(0)}. The score is the sum of:"
            )
        else:
            heads = [repr(arm) for arm in self.arms]
            rule = (
                f"Give each {_name(self.treatment)} with a chance in proportion to exp(score). Its "
                "score is the sum of:"
            )
        constant = np.array(network.biases[0])
        terms = []
        for position, covariate in enumerate(policy.encoder.covariates):
            base, own = _terms(covariate, weights[policy.encoder.owners == position])
            constant += base
            terms += own
        rows = [[name, *(f"{x:z.6g}" for x in row)] for name, row in [("always", constant), *terms]]
        return [rule, *(_INDENT + line for line in text_table([["", *heads], *rows], left=1))]


def percent(share: float) -> str:
    """A share that is not 0 or 1 is never shown as if it were."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"


def answer_text(path: Path) -> str:
    """The last answer of a path, without the categories or gaps that earlier ones ruled out."""
    condition, answer = path[-1]
    covariate = condition.covariate
    name = _name(covariate.name)
    values = np.r_[np.arange(len(covariate.categories or ())), np.nan]
    asked = [each.holds(values) == given for each, given in path if each.covariate == covariate]
    *are_left, gaps_are_left = np.all(asked, axis=0)
    takes_gaps = covariate.has_gaps and gaps_are_left
    if covariate.categories is not None:
        listed = [repr(x) for x in compress(covariate.categories, are_left)]
        *others, last = [*listed, "missing"] if takes_gaps else listed or ["none of its categories"]
        return f"{name} is {', '.join(others)}{' or ' if others else ''}{last}"
    if condition.threshold is None:
        return f"{name} is {'not missing' if answer else 'missing'}"
    comparison = f"{'<=' if answer else '>'} {_amount(condition.threshold, covariate.notation)}"
    if covariate.is_flag:
        comparison = "= 0" if answer else "= 1"
    return f"{name} {comparison}{' or is missing' if takes_gaps else ''}"


def _name(name: Label) -> str:
    """A column's name, quoted only if it could otherwise break a line or move the cursor."""
    return str(name) if str(name).isprintable() else repr(name)


def _amount(value: float, notation: Notation | None) -> str:
    if notation is not None and notation.unit == "%":
        return f"{100 * value:.15g}%"
    unit = "" if notation is None else notation.unit
    return f"{number_label(value, notation)} {unit}".rstrip()


def _terms(
    covariate: Covariate, weights: np.ndarray
) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """What a covariate adds to the constant, and its terms, from its encoded columns' weights."""
    name = _name(covariate.name)
    center = np.array(covariate.center)
    slopes = weights / np.array(covariate.scale)[:, None]
    width = len(center) - covariate.has_gaps
    terms = []
    if covariate.categories is not None:
        by_category = np.eye(len(covariate.categories))[:, :width] @ slopes[:width]
        at_origin = by_category[0]
        labels = (f"if {name} is {category!r}" for category in covariate.categories)
        terms = list(zip(labels, by_category - at_origin, strict=True))
    elif width:
        notation = covariate.notation or Notation()
        origin = _origin(center[0], covariate.scale[0], notation)
        at_origin = origin * slopes[0]
        step = 0.01 if notation.unit == "%" else 1
        terms = [(f"for each {_step(name, notation, origin)}", step * slopes[0])]
    else:
        at_origin = np.zeros(weights.shape[1])
    if covariate.has_gaps:  # where it is missing, the other columns are at their centres
        terms.append((f"if {name} is missing", slopes[-1] + center[:-1] @ slopes[:-1] - at_origin))
    return at_origin - center @ slopes, terms


def _origin(center: float, scale: float, notation: Notation) -> float:
    """Where 0 lies far from the values, the terms would cancel beyond their printed digits."""
    if abs(center) < _FAR * scale and notation.quantity != "date":
        return 0.0
    return next(round_numbers(center - scale, center + scale))


def _step(name: str, notation: Notation, origin: float) -> str:
    unit = "1%" if notation.unit == "%" else notation.unit or "unit"
    if notation.quantity == "number":
        return f"{unit} of {name}" + (f" above {_amount(origin, notation)}" if origin else "")
    is_counted = origin or notation.quantity == "date"
    return f"day of {name}" + (f" after {_amount(origin, notation)}" if is_counted else "")


def _network(policy: NetworkPolicy) -> list[str]:
    widths = ", ".join(str(len(biases)) for biases in policy.network.biases[:-1])
    names = ", ".join(map(_name, policy.encoder.names)) or "no column"
    return [
        f"A network with hidden layers of {widths} units, which reads {names}.",
        "It has no short form. For a rule that people can read, pass depth= in place of hidden=.",
    ]
