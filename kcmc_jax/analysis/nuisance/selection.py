"""Forward selection of the default learner's terms, by Bayes factors.

A term enters only if its evidence exceeds the number of terms of its kind that were tried. So a
linear truth nearly always keeps a linear fit, and choosing on all rows leaks next to nothing into
the held-out predictions, whose coefficients are cross-fitted.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from kcmc_jax.analysis.nuisance import terms
from kcmc_jax.analysis.nuisance.inputs import Inputs
from kcmc_jax.analysis.nuisance.ridge import (
    FIRST_VARIANCE,
    MOST_VARIANCE,
    Posterior,
    Ridge,
    expand,
    tune,
)
from kcmc_jax.analysis.nuisance.task import Task
from kcmc_jax.analysis.nuisance.terms import Term, Variable

# The log Bayes factor that a term needs, beyond the log of the number of its kind.
_LEAST_EVIDENCE = 1.5
_MOST_ROUNDS, _MOST_ADDED, _MOST_NEW_COLUMNS = 8, 10, 400
# The widest term that is tried for each arm, and the widest that starts so.
_MOST_BY_ARM, _MOST_LINEAR_BY_ARM = 150, 600
# Quick scores choose the variables whose pairs are scored, and then what is tested in full.
_PAIRED, _TESTED, _TESTED_PAIRS = 40, 8, 4
# The linear fit serves as a variable only if it has this many rows a column, or it would overfit.
_ROWS_PER_INDEX_COLUMN = 50
_FEWEST_ROWS = 50  # for anything but straight lines
_LEAST_SIDE, _MOST_THRESHOLDS, _DISTINCT_THRESHOLDS = 15, 1_000, 20
_VARIANCES = MOST_VARIANCE * 10.0 ** np.arange(-8, 0.1, 0.25)


@dataclass(frozen=True)
class _Candidate:
    term: Term
    tried: int  # how many of its kind it was chosen from


def select_terms(task: Task, inputs: Inputs, flexible: bool = True) -> tuple[Posterior, Posterior]:
    """Return the tuned linear fit, and the fit with every term that the data support."""
    model = _linear_model(task, inputs)
    fit = linear = tune(model, task, model.design(task), None)
    search = _Search(task, inputs, linear, flexible and len(task) >= _FEWEST_ROWS)
    for _ in range(_MOST_ROUNDS):
        added = search.best_terms(fit)
        if not added or fit.design.shape[1] > linear.design.shape[1] + _MOST_NEW_COLUMNS:
            break
        design = np.hstack([fit.design, *(expand(term, term.sample, task) for term in added)])
        start = np.pad(fit.coefficients, (0, design.shape[1] - len(fit.coefficients)))
        fit = tune(fit.model.adding(list(added), list(added.values())), task, design, start)
    return linear, fit


def linear_terms(values: np.ndarray, inputs: Inputs) -> list[Term]:
    """One term for all the numbers, and one for all the indicators."""
    groups = {"all numbers": ~inputs.binary, "all indicators": inputs.binary}
    return [terms.all_linear(kind, values, x) for kind, x in groups.items() if x.any()]


def _linear_model(task: Task, inputs: Inputs) -> Ridge:
    shared = [Term.intercept(len(task)), *linear_terms(task.inputs, inputs)]
    by_arm = [
        term.for_each_arm()
        for term in shared
        if task.arm_count > 1
        and (term.width == 1 or term.width * (task.arm_count - 1) <= _MOST_LINEAR_BY_ARM)
    ]
    variances = np.r_[MOST_VARIANCE, np.full(len(shared) + len(by_arm) - 1, FIRST_VARIANCE)]
    return Ridge(terms=(*shared, *by_arm), variances=variances)


class _Search:
    """The candidates of one task. Terms and variables are built once, when first needed."""

    def __init__(self, task: Task, inputs: Inputs, linear: Posterior, flexible: bool) -> None:
        self.task, self.flexible = task, flexible
        self.variables = [Variable.of_input(task.inputs, j) for j in range(len(inputs.binary))]
        varies = np.ptp(task.inputs, axis=0) > 0
        self.usable = [self.variables[j] for j in np.flatnonzero(varies & ~inputs.skewed)]
        self.index = _linear_index(task, linear) if flexible else None
        self.built: dict[Hashable, Term] = {}
        self.entered: set[Hashable] = set()
        # A quick score is taken on all rows, and along each contrast of the arms.
        coding = task.contrasts[task.arm][:, :3]
        self.views = np.column_stack([np.ones(len(task)), coding / coding.std(axis=0)])

    def best_terms(self, fit: Posterior) -> dict[Term, float]:
        """The terms to add now, with their prior variances: the best for each set of variables."""
        supported = []
        for candidate in self._candidates(fit):
            for term in self._forms(candidate.term):
                evidence, variance = _evidence(expand(term, term.sample, self.task), fit, self.task)
                if (margin := evidence - np.log(candidate.tried) - _LEAST_EVIDENCE) > 0:
                    supported.append((margin, term, variance))
        supported.sort(key=lambda each: -each[0])
        chosen: dict[Hashable, tuple[Term, float]] = {}
        for rank, (margin, term, variance) in enumerate(supported):
            # What is far weaker than the best may only echo it, and a broad term echoes any.
            if margin > supported[0][0] / 20 and (rank == 0 or not self._is_broad(term)):
                sources = frozenset(_source(variable) for variable in term.variables)
                chosen.setdefault(sources, (term, variance))
        added = dict(list(chosen.values())[:_MOST_ADDED])
        self.entered |= {(term.key, term.by_arm) for term in added}
        return added

    def _is_broad(self, term: Term) -> bool:
        return not term.variables or self.index in term.variables

    def _forms(self, term: Term) -> list[Term]:
        by_arm = 0 < term.width * (self.task.arm_count - 1) <= _MOST_BY_ARM
        forms = [term, term.for_each_arm()] if by_arm else [term]
        return [each for each in forms if (each.key, each.by_arm) not in self.entered]

    def _candidates(self, fit: Posterior) -> Iterator[_Candidate]:
        values, count = self.task.inputs, len(self.variables)
        for j in np.argsort(-self._quick_scores(values, fit), kind="stable")[: 2 * _TESTED]:
            variable = self.variables[j]
            yield _Candidate(self._term("line", variable.read, variable), count)
        if not self.flexible:
            return
        pool = self._pool(fit)
        graded = [variable for variable in pool if variable.is_graded]
        for variable in self._most_curved(graded, fit):
            yield _Candidate(self._term("curve", variable.spline, variable), count)
            for step in self._best_steps(variable, fit):
                yield _Candidate(self._term("step", step.read, step), count * _DISTINCT_THRESHOLDS)
        yield from self._pairs(pool, fit)
        if self.index is not None:
            yield _Candidate(self._term("curve", self.index.spline, self.index), 2)
        yield from self._broad_terms(fit)

    def _broad_terms(self, fit: Posterior) -> Iterator[_Candidate]:
        """Terms of all variables, or of those in use. To pick others by their scores would leak."""
        used = {_source(variable) for term in fit.model.terms for variable in term.variables}
        for make, most in (terms.all_curves, 100), (terms.all_products, 16), (terms.kernel, 8):
            usable = self.usable if len(self.usable) <= most else []
            for group in dict.fromkeys(
                [tuple(usable), tuple(x for x in self.usable if x.key in used)]
            ):
                group = tuple(x for x in group if make is not terms.all_curves or x.is_graded)
                if 2 < len(group) <= most:
                    yield _Candidate(self._joint(make, *group), 3)

    def _pool(self, fit: Posterior) -> list[Variable]:
        """The variables that may bend or interact, those that matter most so far first."""
        values, predictor = self.task.inputs, fit.design @ fit.coefficients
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

    def _pairs(self, pool: list[Variable], fit: Posterior) -> Iterator[_Candidate]:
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
            graded = any(variable.is_graded for variable in pair)
            for make in (terms.product, terms.surface)[: 1 + graded]:
                yield _Candidate(self._joint(make, *pair), len(pairs))

    def _best_steps(self, variable: Variable, fit: Posterior) -> Iterator[Variable]:
        """The indicator of the threshold that the fit so far misses most, overall and by arm."""
        order, n = variable.order, len(self.task)
        ordered = variable.sample[order]
        cuts = np.flatnonzero(np.diff(ordered) > 0)
        cuts = cuts[(cuts >= _LEAST_SIDE - 1) & (cuts < n - _LEAST_SIDE)]
        if not len(cuts):
            return
        cuts, found = cuts[:: -(-len(cuts) // _MOST_THRESHOLDS)], set()
        for view in self.views.T[:2]:
            explained = np.cumsum((fit.design * (fit.curvature * view)[:, None])[order], 0)[cuts]
            size = np.cumsum((fit.curvature * view**2)[order])[cuts]
            left = size - np.einsum("cd,cd->c", explained @ fit.covariance, explained)
            score = np.cumsum((fit.slope * view)[order])[cuts] ** 2 / (left + 1e-9 * size)
            found.add(cuts[score.argmax()])
        for cut in sorted(found):
            at = ordered[cut : cut + 2].mean()
            yield Variable.derived(
                (variable.key, at), partial(variable.exceeds, at), self.task.inputs
            )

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


def _source(variable: Variable) -> Hashable:
    """The input that a step was cut from, or the variable itself."""
    return variable.key[0] if isinstance(variable.key, tuple) else variable.key


def _linear_index(task: Task, linear: Posterior) -> Variable | None:
    """The linear fit as a variable, whose curve is a link function."""
    owners = linear.model.owners(task)
    parts = [
        (term, linear.coefficients[owners == position])
        for position, term in enumerate(linear.model.terms)
        if position and not term.by_arm
    ]
    if not 2 <= sum(term.width for term, _ in parts) <= len(task) / _ROWS_PER_INDEX_COLUMN:
        return None
    index = Variable.derived(
        "index", lambda x: np.sum([term(x) @ b for term, b in parts], axis=0), task.inputs
    )
    return index if index.is_graded else None


def _evidence(columns: np.ndarray, fit: Posterior, task: Task) -> tuple[float, float]:
    """The log Bayes factor for adding the columns at their best prior variance, and that variance.

    Along each principal direction the noise is the larger of the model's and the sandwich
    estimate, so that outliers, uneven noise and clusters do not pass for signal.
    """
    weighted = columns * fit.curvature[:, None]
    overlap = fit.design.T @ weighted
    projection = fit.covariance @ overlap
    information, axes = np.linalg.eigh(columns.T @ weighted - overlap.T @ projection)
    new = information > 1e-9 * fit.curvature.sum()
    information, axes = information[new], axes[:, new]
    rest = columns @ axes - fit.design @ (projection @ axes)
    sandwich = task.unit_variance(rest * fit.slope[:, None])
    inflation = np.maximum(sandwich / (fit.curvature @ rest**2 + 1e-300), 1)
    squares = (fit.slope @ columns @ axes) ** 2 / (information * inflation)
    ratio = _VARIANCES[:, None] * information / inflation
    evidence = (squares * ratio / (1 + ratio) - np.log1p(ratio)).sum(axis=1) / 2
    return float(evidence.max()), float(_VARIANCES[evidence.argmax()])
