"""The terms of the default learner: blocks of columns that share one prior variance.

A report keeps the terms that were selected, to balance them again in any group. It can be pickled,
so they are built from named functions and hold no closure.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import ndtr

from kcmc_jax.learners.default.inputs import quantile_table

# From the inputs (n, m) to a column (n,) or to a block of them (n, c).
Columns = Callable[[np.ndarray], np.ndarray]

_KNOT_LEVELS = ndtr(np.linspace(-2.5, 2.5, 21))
_SPLINE_COLUMNS = 10
_SURFACE_WAVES = 4
_LANDMARKS = 64


@dataclass(frozen=True, eq=False)
class Variable:
    """An input, or a function of the inputs, with the bases that its `sample` gives it."""

    key: Hashable
    read: Columns
    sample: np.ndarray

    @classmethod
    def of_input(cls, inputs: np.ndarray, column: int) -> Self:
        return cls(column, partial(_columns, column), inputs[:, column])

    @classmethod
    def derived(cls, key: Hashable, read: Columns, inputs: np.ndarray) -> Self:
        sample = read(inputs)
        center = sample.mean()
        scale = sample.std() if np.ptp(sample) else 1.0
        return cls(key, partial(_standardized, read, center, scale), (sample - center) / scale)

    @property
    def source(self) -> Hashable:
        """The key of the variable that a step was cut from, or else its own."""
        return self.key[0] if isinstance(self.key, tuple) else self.key

    @cached_property
    def order(self) -> np.ndarray:
        return np.argsort(self.sample, kind="stable")

    @property
    def is_graded(self) -> bool:
        """Whether it has enough values to bend."""
        return len(self._quantiles[0]) > 2

    def exceeds(self, threshold: float, values: np.ndarray) -> np.ndarray:
        return (self.read(values) > threshold).astype(float)

    def square(self, values: np.ndarray) -> np.ndarray:
        return self.read(values) ** 2

    def spline(self, values: np.ndarray, columns: int = _SPLINE_COLUMNS) -> np.ndarray:
        """A linear smoothing spline less its straight line, the smoothest component first."""
        return _interpolate(self.read(values), self._quantiles[0], self._spline_table[:, :columns])

    def waves(self, values: np.ndarray, count: int = _SURFACE_WAVES) -> np.ndarray:
        """Cosines of its rank, which are bounded and so safe to multiply. The slowest is first."""
        knots, ranks = self._quantiles
        speed = np.arange(1, min(count, len(knots) - 1) + 1)
        table = np.cos(np.pi * np.outer(ranks, speed))
        table -= np.gradient(ranks) @ table / np.gradient(ranks).sum() * self.is_graded
        return _interpolate(self.read(values), knots, table / speed)

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        return quantile_table(self.sample, _KNOT_LEVELS)

    @cached_property
    def _spline_table(self) -> np.ndarray:
        """The spline's principal components at the knots. Its slope is a random walk."""
        knots, ranks = self._quantiles
        root = np.sqrt(np.gradient(ranks))[:, None]
        hinges = np.maximum(knots[:, None] - knots[1:-1], 0) * np.sqrt(np.gradient(knots)[1:-1])
        line = np.column_stack([np.ones(len(knots)), knots])
        hinges -= line @ np.linalg.lstsq(root * line, root * hinges)[0]
        _, sizes, axes = np.linalg.svd(root * hinges, full_matrices=False)
        # Their natural decay allows for smooth curves only; this slower one for a kink too.
        return hinges @ axes.T / sizes * np.sqrt(sizes / sizes[0])


# Conditions that must all hold: a variable, a threshold, and whether it is to be exceeded.
Rule = tuple[tuple[Variable, float, bool], ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Term:
    """A block of columns of total variance 1. If `by_arm`, each arm has its own coefficients."""

    kind: str
    variables: tuple[Variable, ...]  # none for a term that spans many
    build: Columns
    sample: np.ndarray  # the block on the rows that it was made from
    center: np.ndarray
    scale: float
    by_arm: bool = False
    conditions: Rule = ()  # those of a rule

    @classmethod
    def make(cls, kind: str, build: Columns, inputs: np.ndarray, *variables: Variable) -> Self:
        block = build(inputs).reshape(len(inputs), -1)
        # A constant's mean is off by rounding, which the scale would blow up on rows that differ.
        center = np.where((block == block[0]).all(axis=0), block[0], block.mean(axis=0))
        block = block - center
        scale = float(np.linalg.norm(block)) / np.sqrt(len(block)) or 1.0
        block /= scale
        return cls(
            kind=kind, variables=variables, build=build, sample=block, center=center, scale=scale
        )

    @classmethod
    def intercept(cls, rows: int) -> Self:
        sample = np.ones((rows, 1))
        center = np.zeros(1)
        return cls(
            kind="intercept", variables=(), build=_ones, sample=sample, center=center, scale=1
        )

    @property
    def key(self) -> Hashable:
        """What tells its columns from those of other terms, whether or not it is `by_arm`."""
        return self.kind, frozenset(variable.key for variable in self.variables)

    @property
    def width(self) -> int:
        return len(self.center)

    def for_each_arm(self) -> Self:
        return replace(self, by_arm=True)

    def without_sample(self) -> Self:
        """The same function, without its values on the rows that it was made from."""
        return replace(self, sample=np.empty((0, self.width)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        block = self.build(values).reshape(len(values), -1) - self.center
        block /= self.scale
        return block


def all_linear(kind: str, inputs: np.ndarray, columns: np.ndarray) -> Term:
    return Term.make(kind, partial(_columns, columns), inputs)


def all_curves(inputs: np.ndarray, *variables: Variable) -> Term:
    return Term.make(f"curves of {_keys(variables)}", partial(_curves, variables), inputs)


def all_squares(inputs: np.ndarray, *variables: Variable) -> Term:
    return Term.make(f"squares of {_keys(variables)}", partial(_squares, variables), inputs)


def all_products(inputs: np.ndarray, *variables: Variable, degree: int = 2) -> Term:
    factors = np.transpose(list(combinations(range(len(variables)), degree)))
    kind = f"products of {degree} of {_keys(variables)}"
    return Term.make(kind, partial(_products, variables, factors), inputs)


def all_triples(inputs: np.ndarray, *variables: Variable) -> Term:
    return all_products(inputs, *variables, degree=3)


def rule(inputs: np.ndarray, conditions: Rule) -> Term:
    """The indicator of a box."""
    kind = f"rule {sorted((x.key, at, above) for x, at, above in conditions)}"
    variables = dict.fromkeys(x for x, _, _ in conditions)
    term = Term.make(kind, partial(_holds, conditions), inputs, *variables)
    return replace(term, conditions=conditions)


def sigmoid(inputs: np.ndarray, direction: np.ndarray, *variables: Variable) -> Term:
    """A soft or sharp edge in any direction. The last entry of `direction` is its offset."""
    kind = f"sigmoid of {_keys(variables)} along {direction.round(2)}"
    return Term.make(kind, partial(_edge, variables, direction), inputs)


def product(inputs: np.ndarray, first: Variable, second: Variable) -> Term:
    return Term.make("product", partial(_product, first, second), inputs, first, second)


def surface(inputs: np.ndarray, first: Variable, second: Variable) -> Term:
    """A smooth interaction of two variables."""
    return Term.make("surface", partial(_surface, first, second), inputs, first, second)


def kernel(inputs: np.ndarray, *variables: Variable) -> Term:
    """Nyström features of a Gaussian kernel, for smooth interactions of more than two variables."""
    x = _read(variables, inputs)
    # Rows at even quantiles of a fixed direction, which neither a seed nor the rows' order moves.
    order = np.argsort(x @ np.sqrt(np.arange(2, 2 + len(variables))))
    landmarks = x[order[(np.arange(_LANDMARKS) * 2 + 1) * len(x) // (2 * _LANDMARKS)]]
    sizes, axes = np.linalg.eigh(_similarity(landmarks, landmarks))
    root = axes[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])
    kind = f"kernel of {_keys(variables)}"
    return Term.make(kind, partial(_nystrom, variables, landmarks, root), inputs)


def combination(parts: Sequence[tuple[Term, np.ndarray]], values: np.ndarray) -> np.ndarray:
    """The sum of some terms, each times its coefficients."""
    return np.sum([term(values) @ coefficients for term, coefficients in parts], axis=0)


def _ones(values: np.ndarray) -> np.ndarray:
    return np.ones(len(values))


def _columns(columns: np.ndarray | int, values: np.ndarray) -> np.ndarray:
    return values[:, columns]


def _standardized(read: Columns, center: float, scale: float, values: np.ndarray) -> np.ndarray:
    return (read(values) - center) / scale


def _curves(variables: Sequence[Variable], values: np.ndarray) -> np.ndarray:
    return np.hstack([variable.spline(values, 2) for variable in variables])


def _squares(variables: Sequence[Variable], values: np.ndarray) -> np.ndarray:
    return _read(variables, values) ** 2


def _products(variables: Sequence[Variable], factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _read(variables, values)[:, factors].prod(axis=1)


def _holds(conditions: Rule, values: np.ndarray) -> np.ndarray:
    return np.prod([x.exceeds(at, values) == above for x, at, above in conditions], 0, float)


def _edge(variables: Sequence[Variable], direction: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.tanh(_read(variables, values) @ direction[:-1] + direction[-1])


def _product(first: Variable, second: Variable, values: np.ndarray) -> np.ndarray:
    return first.read(values) * second.read(values)


def _surface(first: Variable, second: Variable, values: np.ndarray) -> np.ndarray:
    return first.waves(values)[:, :, None] * second.waves(values)[:, None, :]


def _nystrom(
    variables: Sequence[Variable], landmarks: np.ndarray, root: np.ndarray, values: np.ndarray
) -> np.ndarray:
    return _similarity(_read(variables, values), landmarks) @ root


def _similarity(z: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    dimension = landmarks.shape[1]
    exponent = z @ (landmarks.T / dimension)
    exponent -= np.einsum("nd,nd->n", z, z)[:, None] / (2 * dimension)
    exponent -= np.sum(landmarks**2, axis=1) / (2 * dimension)
    return np.exp(exponent, out=exponent)


def _keys(variables: Sequence[Variable]) -> list[Hashable]:
    return [variable.key for variable in variables]


def _read(variables: Sequence[Variable], values: np.ndarray) -> np.ndarray:
    return np.column_stack([variable.read(values) for variable in variables])


def _interpolate(x: np.ndarray, knots: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`np.interp` for every column of `table` at once."""
    position = np.interp(x, knots, np.arange(len(knots)))
    left = np.minimum(position.astype(int), len(knots) - 2)
    values = np.diff(table, axis=0).take(left, axis=0)
    values *= (position - left)[:, None]
    values += table.take(left, axis=0)
    return values
