"""A classifier's `class_weight`, which users key by labels although the model is given codes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kcmc_jax.learners.users.inspection import is_frozen, parts
from kcmc_jax.support.composites import choices, grid_name, grids, parameters
from kcmc_jax.tables.arms import Arms
from kcmc_jax.tables.labels import plain_label

_NAMES = ("class_weight", "class_weights")  # the second is CatBoost's

Weights = Mapping[Any, Any]


class ClassWeights:
    """The mappings from classes to weights anywhere in a model, and how each one is read.

    Keys that are all labels are read as labels, and others as codes. Some can be both, as 1 is
    among the labels 1 and 2. They are labels, unless another mapping in the model has only codes.
    """

    def __init__(self, model: Any, labels: Sequence[Any] | np.ndarray) -> None:
        self._classes = Arms(tuple(map(plain_label, labels)))
        self._holders = _holders(model, len(labels))
        self.given = [weights for part in self._holders for weights in _held_by(part)]
        self._shows_codes = any(self.are_codes(x) and not self.are_labels(x) for x in self.given)

    def are_labels(self, weights: Weights) -> bool:
        return all(self._classes.find(key) is not None for key in weights)

    def are_codes(self, weights: Weights) -> bool:
        return all(key in range(len(self._classes)) for key in weights)

    def is_by_label(self, weights: Weights) -> bool:
        return self.are_labels(weights) and not (self._shows_codes and self.are_codes(weights))

    def means_the_same(self, weights: Weights) -> bool:
        """Whether each key is the label and the code of one class."""
        return all(self._classes.find(key) == key for key in weights)

    def translate(self, seen: np.ndarray) -> None:
        """Alter the model for a fit in which the k-th code stands for the class `seen[k]`."""
        codes = {position: code for code, position in enumerate(seen.tolist())}

        def coded(value: Any) -> Any:
            if not (isinstance(value, Mapping) and self.is_by_label(value)):
                return value
            found = {self._classes.find(key): weight for key, weight in value.items()}
            return {codes[k]: weight for k, weight in found.items() if k in codes} or None

        def coded_grid(grid: Mapping[str, Any]) -> dict[str, Any]:
            listed = {name: choices(grid[name]) for name in grid if _is_class_weight(name)}
            return {**grid, **{name: list(map(coded, x)) for name, x in listed.items() if x}}

        changes = []  # all are found before any is made, since a part may occur twice
        for part in self._holders:
            change = {name: coded(x) for name, x in parameters(part).items() if name in _NAMES}
            if name := grid_name(part):
                change[name] = list(map(coded_grid, grids(part)))
            changes.append(change)
        for part, change in zip(self._holders, changes, strict=True):
            part.set_params(**change)


def _holders(model: Any, classes: int) -> list[Any]:
    """The parts that hold such a mapping and are fitted to the classes themselves."""
    every = list(parts(model))
    # Within a one-against-the-rest model and its kin, the classes are those of a binary problem.
    reductions = [x for x in every if type(x).__module__ == "sklearn.multiclass" and classes > 2]
    binary = set(map(id, parts(reductions)))
    return [x for x in every if id(x) not in binary and any(_held_by(x)) and not is_frozen(x)]


def _held_by(part: Any) -> Iterator[Weights]:
    values = [x for name, x in parameters(part).items() if name in _NAMES]
    for grid in grids(part) if grid_name(part) else ():
        values += [x for name in grid if _is_class_weight(name) for x in choices(grid[name])]
    return (x for x in values if isinstance(x, Mapping) and x)


def _is_class_weight(path: str) -> bool:
    return path.rpartition("__")[2] in _NAMES
