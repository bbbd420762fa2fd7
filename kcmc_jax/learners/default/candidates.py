"""The terms worth testing in a round of forward selection, shortlisted by quick scores."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from kcmc_jax.learners.default import terms
from kcmc_jax.learners.default.evidence import (
    best_sigmoid,
    best_step,
    best_threshold,
    split_scores,
)
from kcmc_jax.learners.default.inputs import InputMap
from kcmc_jax.learners.default.ridge import (
    Posterior,
)
from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.default.terms import Rule, Term, Variable

INDEX = "index"  # the key of the linear fit, as a variable
# Quick scores choose the variables whose pairs are scored, and then what is tested in full.
_PAIRED = 40
_TESTED = 8
_TESTED_PAIRS = 4
# The linear fit serves as a variable only if it has this many rows a column, or it would overfit.
_ROWS_PER_INDEX_COLUMN = 50
# Steps along it can stand in for the line itself, whose slopes would then escape cross-fitting.
_MOST_STEPPED_INDEX = 16
# A sigmoid has this many inputs, and starts this steep. Each parameter counts as this many tries.
_TILTED = 5
_SHARPNESS = 3.0
_TRIES_A_PARAMETER = 4
_TESTED_RULES = 8
_DEEPEST_RULE = 4
_DISTINCT_THRESHOLDS = 20  # how many tries the search for a threshold counts as
# Each term of many variables, with the most that it takes.
_CURVED = {terms.all_curves: 100, terms.all_squares: 100}
_BROAD_TERMS = _CURVED | {terms.all_products: 16, terms.all_triples: 8, terms.kernel: 8}


@dataclass(frozen=True)
class Candidate:
    term: Term
    tried: float  # how many of its kind it was chosen from


class CandidateSearch:
    """The candidates of one task. Terms and variables are built once, when first needed."""

    def __init__(
        self, task: Task, input_map: InputMap, linear: Posterior, flexible: bool, steps_index: bool
    ) -> None:
        self.task = task
        self.flexible = flexible
        self.steps_index = steps_index
        self.variables = [Variable.of_input(task.inputs, j) for j in range(len(input_map.binary))]
        varies = np.ptp(task.inputs, axis=0) > 0
        self.usable = [self.variables[j] for j in np.flatnonzero(varies & ~input_map.skewed)]
        self.index = _linear_index(task, linear) if flexible else None
        self.built: dict[Hashable, Term] = {}
        # A quick score is taken on all rows, and along each contrast of the arms.
        coding = task.contrasts[task.arm][:, :3]
        self.views = np.column_stack(
            [np.ones(len(task)), coding / np.maximum(coding.std(axis=0), 1e-9)]
        )

    def candidates(self, fit: Posterior) -> Iterator[Candidate]:
        values = self.task.inputs
        count = len(self.variables)
        for j in np.argsort(-self._quick_scores(values, fit), kind="stable")[: 2 * _TESTED]:
            variable = self.variables[j]
            yield Candidate(self._term("line", variable.read, variable), count)
        if not self.flexible:
            return
        pool = self._pool(fit)
        graded = [variable for variable in pool if variable.is_graded]
        for variable in self._most_curved(graded, fit):
            yield Candidate(self._term("curve", variable.spline, variable), count)
            yield Candidate(self._term("square", variable.square, variable), count)
            yield from self._steps(variable, fit, count)
        yield from self._rules(pool, fit)
        yield from self._pairs(pool, fit)
        if self.index is not None:
            yield Candidate(self._term("curve", self.index.spline, self.index), 2)
            if self.steps_index and count <= _MOST_STEPPED_INDEX:
                yield from self._steps(self.index, fit, 2)
        yield from self._broad_terms(fit)
        yield from self._sigmoids([x for x in graded if isinstance(x.key, int)][:_TILTED], fit)

    def _sigmoids(self, variables: list[Variable], fit: Posterior) -> Iterator[Candidate]:
        """Edges that follow no axis, from the fit's own slope and from the best pair's diagonal."""
        if len(variables) < 2:
            return
        x = np.column_stack([*(variable.sample for variable in variables), np.ones(len(self.task))])
        axes = np.eye(x.shape[1])[:-1]
        diagonals = np.array([a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)])
        # A step less the line that best fits it, which the fit has already.
        scores = self._quick_scores(np.sign(x @ diagonals.T) - 0.56 * x @ diagonals.T, fit)
        slope = np.linalg.lstsq(x.T @ x, x.T @ (fit.design @ fit.coefficients))[0] @ axes.T @ axes
        for start in diagonals[scores.argmax()], slope:
            if (spread := np.std(x @ start)) == 0:
                continue
            index = x @ start / spread
            start = start / spread
            if (cut := best_threshold(index, np.argsort(index), self.views[:, 0], fit)) is None:
                continue
            direction = best_sigmoid(x, _SHARPNESS * np.r_[start[:-1], -cut], fit)
            term = terms.sigmoid(self.task.inputs, direction, *variables)
            yield Candidate(term, _TRIES_A_PARAMETER ** x.shape[1] * len(self.variables))

    def _broad_terms(self, fit: Posterior) -> Iterator[Candidate]:
        """Terms of all variables, or of those in use. To pick others by their scores would leak."""
        used = fit.model.inputs_used
        for make, most in _BROAD_TERMS.items():
            usable = self.usable if len(self.usable) <= most else []
            groups = tuple(usable), tuple(x for x in self.usable if x.key in used)
            for group in dict.fromkeys(groups):
                group = tuple(x for x in group if make not in _CURVED or x.is_graded)
                if 2 < len(group) <= most:
                    yield Candidate(self._joint(make, *group), len(_BROAD_TERMS))

    def _pool(self, fit: Posterior) -> list[Variable]:
        """The variables that may bend or interact, those that matter most so far first."""
        values = self.task.inputs
        predictor = fit.design @ fit.coefficients
        signal = ((predictor - predictor.mean()) @ values / len(values)) ** 2
        bends = self._quick_scores(np.abs(values), fit) / fit.curvature.sum()
        strength = {variable: (signal + bends)[variable.key] for variable in self.usable}
        for term, variance in zip(fit.model.terms, fit.model.variances, strict=True):
            for variable in term.variables:
                if variable in strength or term.kind == "step":
                    strength[variable] = strength.get(variable, 0.0) + variance
        return sorted(strength, key=lambda variable: -strength[variable])[:_PAIRED]

    def _most_curved(self, graded: list[Variable], fit: Posterior) -> list[Variable]:
        if len(graded) <= _TESTED:
            return graded
        blocks = (self._term("curve", variable.spline, variable).sample for variable in graded)
        scores = np.array([self._quick_scores(block[:, :4], fit).sum() for block in blocks])
        best = [graded[j] for j in np.argsort(-scores, kind="stable")[: _TESTED // 2]]
        return list(dict.fromkeys([*graded[: _TESTED // 2], *best]))

    def _pairs(self, pool: list[Variable], fit: Posterior) -> Iterator[Candidate]:
        if len(pool) < 2:
            return
        pairs = list(combinations(range(len(pool)), 2))
        blocks = [self._term("waves", partial(v.waves, count=2), v).sample for v in pool]
        owners = np.repeat(np.eye(len(pool)), [block.shape[1] for block in blocks], axis=0)
        waves = np.hstack(blocks)
        noise = (waves**2).T * (fit.slope**2 + fit.curvature) @ waves**2 + 1e-300
        squares = sum((waves.T * (fit.slope * view) @ waves) ** 2 for view in self.views.T)
        scores = (owners.T @ np.maximum(squares / noise - 1, 0) @ owners)[*np.transpose(pairs)]
        for position in np.argsort(-scores, kind="stable")[:_TESTED_PAIRS]:
            pair = [pool[j] for j in pairs[position]]
            yield Candidate(self._joint(terms.product, *pair), len(pairs))
            if any(variable.is_graded for variable in pair):
                yield Candidate(self._joint(terms.surface, *pair), len(pairs))

    def _steps(self, variable: Variable, fit: Posterior, tried: int) -> Iterator[Candidate]:
        """The steps that the fit so far misses most, overall and by arm."""
        for view in self.views.T[:2]:
            if (step := best_step(variable, view, fit, self.task)) is not None:
                yield Candidate(self._term("step", step.read, step), tried * _DISTINCT_THRESHOLDS)

    def _rules(self, pool: list[Variable], fit: Posterior) -> Iterator[Candidate]:
        """Boxes, each a box that the fit suggests and one more condition, as a tree would grow."""
        variables = [x for x in pool if isinstance(x.key, int)][: 2 * _TESTED]
        parents = self._parent_rules(fit)
        if not (parents and variables):
            return
        inside = np.array(
            [np.all([(x.sample > at) == up for x, at, up in rule], 0) for rule in parents]
        )
        scores = np.array([split_scores(variable, inside, fit) for variable in variables])
        tried = scores.size * _DISTINCT_THRESHOLDS
        for position in np.argsort(-scores, axis=None, kind="stable")[:_TESTED_RULES]:
            variable = variables[position // len(parents)]
            parent = position % len(parents)
            for above in (True, False):
                order = variable.order[:: -1 if above else 1]
                sign = -1 if above else 1
                at = best_threshold(sign * variable.sample, order, 1.0 * inside[parent], fit)
                if at is not None:
                    conditions = (*parents[parent], (variable, sign * at, above))
                    yield Candidate(terms.rule(self.task.inputs, conditions), tried)

    def _parent_rules(self, fit: Posterior) -> list[Rule]:
        """The sides of each step in use, each rule with its kin, and halves of interactions."""
        rules: list[Rule] = []
        for term in fit.model.terms:
            if term.conditions:
                rules += [term.conditions, *combinations(term.conditions, len(term.conditions) - 1)]
            for variable in term.variables:
                if isinstance(key := variable.key, tuple) and isinstance(key[0], int):
                    rules.append(((self.variables[key[0]], key[1], True),))
                elif isinstance(key, int) and term.kind in ("surface", "product"):
                    rules.append(((variable, _middle(variable.sample), True),))
        rules += [(*rule[:-1], (*rule[-1][:2], not rule[-1][2])) for rule in rules]
        return [rule for rule in dict.fromkeys(rules) if len(rule) < _DEEPEST_RULE]

    def _quick_scores(self, columns: np.ndarray, fit: Posterior) -> np.ndarray:
        """Each column's squared score statistic, which ignores what the fit already explains."""
        columns = columns - columns.mean(axis=0)
        squares = ((fit.slope[:, None] * self.views).T @ columns) ** 2
        return squares.max(axis=0) / (fit.curvature @ columns**2 + 1e-300)

    def _term(self, kind: str, build: terms.Columns, variable: Variable) -> Term:
        if (kind, variable.key) not in self.built:
            self.built[kind, variable.key] = Term.make(kind, build, self.task.inputs, variable)
        return self.built[kind, variable.key]

    def _joint(self, make: Callable[..., Term], *variables: Variable) -> Term:
        key = make, frozenset(variable.key for variable in variables)
        if key not in self.built:
            self.built[key] = make(self.task.inputs, *variables)
        return self.built[key]


def _middle(values: np.ndarray) -> float:
    """A threshold near the median that has values on both sides."""
    return float(min(np.median(values), values[values < values.max()].max()))


def _linear_index(task: Task, linear: Posterior) -> Variable | None:
    """The linear fit as a variable, whose curve is a link function."""
    owners = linear.model.owners(task)
    parts = [
        (term.without_sample(), linear.coefficients[owners == position])
        for position, term in enumerate(linear.model.terms)
        if position and not term.by_arm
    ]
    if not 2 <= sum(term.width for term, _ in parts) <= len(task) / _ROWS_PER_INDEX_COLUMN:
        return None
    index = Variable.derived(INDEX, partial(terms.combination, parts), task.inputs)
    return index if index.is_graded else None
