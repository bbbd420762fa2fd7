"""The arms of a discrete treatment."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kcmc_jax.tables.columns import Column, read_column
from kcmc_jax.tables.labels import Label, flatten, plain_label, quote, refuse_twins, tidy, word_of
from kcmc_jax.tables.parsing import read_labels
from kcmc_jax.tables.size_limits import MAX_ARMS, check_size

_CONTINUOUS = "For a continuous action, pass policy=Gaussian(mean, std)."
_REMEDY = "Mend those values, or do without the column that holds them."
# Words that mark an arm as the lesser one, or as the absence of a treatment.
_LESSER = re.compile(
    r"\b(no|not|non\w*|never|without|un(treated|exposed|vaccinated)|false|off|absent|control|placebo"
    r"|sham|usual|standard|baseline|before|pre|low|lower|less|small|short)\b"
)


class LostArm(NamedTuple):
    """An arm that was logged, but only on rows that were dropped."""

    label: Label
    cause: str  # a whole sentence


def describe_lost(lost: Sequence[LostArm]) -> str:
    sentences = [arm.cause for arm in lost[:3]]
    if rest := [quote(arm.label) for arm in lost[3:]]:
        listed = ", ".join(rest[:12]) + (", ..." if len(rest) > 12 else ".")
        sentences.append(f"It removed {len(rest):,} more arm(s) too: {listed}")
    return " ".join(sentences)


class NoSuchArmError(KeyError, ValueError):
    """A mapping's error for a missing key, and the package's for a bad argument."""

    __str__ = ValueError.__str__


@dataclass(frozen=True)
class Arms:
    """The logged labels, sorted, and the position of the one that they mark as treated."""

    labels: tuple[Label, ...]
    marked: int | None = None  # None unless there are two, and they have an order
    lost: tuple[LostArm, ...] = field(default=(), compare=False)

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        return ", ".join(map(quote, self.labels[:12])) + (", ..." if len(self) > 12 else "")

    @property
    def order_in_doubt(self) -> bool:
        """Whether two words have an order that their meaning does not bear out.

        A file from Stata or SPSS orders its labels by their codes, as in 1 = Yes and 2 = No.
        """
        if self.marked is None or not isinstance(self.labels[0], str):
            return False
        lesser = [bool(_LESSER.search(word_of(x).replace("_", " "))) for x in self.labels]
        return lesser[self.marked] or not lesser[1 - self.marked]

    def find(self, label: Any) -> int | None:
        """The position of an arm, or None if it was never logged."""
        wanted = plain_label(label)
        if isinstance(wanted, str):
            wanted = tidy(wanted)
            if flatten(wanted) in self.labels and wanted not in self.labels:
                wanted = flatten(wanted)
            if wanted and wanted not in self.labels:  # the arm "1" was read as the number 1
                wanted = read_labels(read_column("an arm", [wanted])).distinct()[0][0]
        return self.labels.index(wanted) if wanted in self.labels else None

    def position(self, label: Any) -> int:
        """The position of an arm to which a policy gives mass."""
        found = self.find(label)
        if found is None:
            if (lost := Arms(tuple(arm.label for arm in self.lost)).find(label)) is not None:
                raise ValueError(f"{self.lost[lost].cause} The question needs that arm. {_REMEDY}")
            raise ValueError(
                f"The policy gives mass to the action {plain_label(label)!r}, which was never "
                f"logged, so the data say nothing of it. The logged arms are {self}."
            )
        return found


def read_arms(column: Column, lost: tuple[LostArm, ...] = ()) -> tuple[Arms, np.ndarray]:
    """The arms of a treatment column with no missing values, and each row's arm."""
    labels, codes = column.distinct()
    if len(labels) > MAX_ARMS:
        raise ValueError(
            f"The treatment, {column.name}, has {len(labels):,} different values; the limit is "
            f"{MAX_ARMS:,} arms. {_CONTINUOUS}"
        )
    if len(labels) < 2 and lost:
        raise ValueError(
            f"{describe_lost(lost)} Only the arm {quote(labels[0])} is left, and two are needed. "
            f"{_REMEDY}"
        )
    if len(labels) < 2:
        raise ValueError(
            f"The treatment, {column.name}, is {labels[0]!r} on every row; it needs two arms."
        )
    check_size("The arms' probabilities", len(codes), len(labels), MAX_ARMS, "Merge rare arms.")
    worded = any(isinstance(label, str) for label in labels)
    if worded:
        refuse_twins(f"The treatment, {column.name},", labels)
        labels = [tidy(str(label)) for label in labels]
    order = sorted(range(len(labels)), key=labels.__getitem__)
    rank = np.argsort(order)
    marked = None
    if len(labels) == 2 and (column.ordered or not worded):
        marked = int(rank[1]) if worded else 1
    return Arms(tuple(labels[k] for k in order), marked, lost), rank[codes]
