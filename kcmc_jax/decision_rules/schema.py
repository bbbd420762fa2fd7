"""The keys and types of a saved policy. docs/learning.md says which version brought each."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from kcmc_jax.tables.labels import Label
from kcmc_jax.tables.notation import Notation
from kcmc_jax.tables.size_limits import MAX_ARMS

Positive = Annotated[float, Meta(gt=0)]
Share = Annotated[float, Meta(ge=0, le=1)]


class Entry(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A part of the file, in which a misspelt key must not pass for one that was left out."""


class Column(Entry):
    name: str
    notation: Notation


Source = str | float | Column


class Covariate(Entry):
    name: Label
    categories: Annotated[list[str], Meta(min_length=1)] | None
    center: list[float]
    scale: list[float]
    notation: Notation | None = None
    has_gaps: bool = False


class Layer(Entry):
    weights: list[list[float]]
    biases: Annotated[list[float], Meta(min_length=1)]


class Always(Entry, tag_field="kind", tag="always"):
    arm: Label


class Discrete(Entry, tag_field="kind", tag="discrete"):
    arms: Annotated[list[tuple[Label, Source]], Meta(min_length=1)]


class Gaussian(Entry, tag_field="kind", tag="gaussian"):
    mean: Source
    std: str | Positive | Column


class Rule(Entry, tag_field="kind", tag="rule"):
    covariates: list[Covariate]
    std: Positive | None
    layers: Annotated[list[Layer], Meta(min_length=1)]


class Logged(Entry, tag_field="kind", tag="logged"):
    pass


class TreeCovariate(Entry):
    name: Label
    categories: Annotated[list[str], Meta(min_length=1)] | None
    notation: Notation | None
    has_gaps: bool
    is_flag: bool


class Leaf(Entry, tag_field="node", tag="leaf"):
    chances: list[Share] | None
    share: Share


class Branch(Entry, tag_field="node", tag="branch"):
    """It holds its children, and does not point to them, so no file can describe a cycle."""

    covariate: Label
    threshold: float | None
    categories: list[str] | None
    if_missing: bool
    yes: "Leaf | Branch"
    no: "Leaf | Branch"


class Tree(Entry, tag_field="kind", tag="decision_tree"):
    covariates: list[TreeCovariate]
    root: Leaf | Branch


class Subgroup(Entry, tag_field="kind", tag="subgroup"):
    rule: Rule | Tree
    column: str | None
    baseline: "Policy | None"


Policy = Always | Discrete | Gaussian | Logged | Rule | Tree | Subgroup


class Document(Struct, omit_defaults=True):
    policy: Policy
    arms: Annotated[list[Label], Meta(min_length=2, max_length=MAX_ARMS)] | None
    improved: bool | None
    lower: float | None
    lower_ci: float | None
    summary: str
    warnings: list[str]
    settings: dict[str, Any]
    history: list[float]
    mean_cost: float | None = None
