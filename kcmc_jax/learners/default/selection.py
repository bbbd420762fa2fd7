"""Forward selection of the default learner's terms, by Bayes factors.

A term enters only if its evidence exceeds the number of terms of its kind that were tried. So a
linear truth nearly always keeps a linear fit, and choosing on all rows leaks next to nothing into
the held-out predictions, whose coefficients are cross-fitted.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from kcmc_jax.learners.default import terms
from kcmc_jax.learners.default.candidates import INDEX, Candidate, CandidateSearch
from kcmc_jax.learners.default.evidence import log_bayes_factors
from kcmc_jax.learners.default.inputs import InputMap
from kcmc_jax.learners.default.ridge import (
    FIRST_VARIANCE,
    MOST_VARIANCE,
    Posterior,
    Ridge,
    expand,
    tune,
)
from kcmc_jax.learners.default.task import Task
from kcmc_jax.learners.default.terms import Term
from kcmc_jax.support.threads import FEWEST_SHARED_ROWS, parallel_map

# The log Bayes factor that a term needs, beyond the log of the number of its kind.
_LEAST_EVIDENCE = 1.5
_MOST_ROUNDS = 12
_MOST_ADDED = 10
_MOST_NEW_COLUMNS = 400
# The widest term that is tried for each arm, and the widest that starts so.
_MOST_BY_ARM = 150
_MOST_LINEAR_BY_ARM = 600
_BATCH = 12  # terms that are tested together
_FEWEST_ROWS = 50  # for anything but straight lines


def select_terms(
    task: Task,
    input_map: InputMap,
    flexible: bool = True,
    tick: Callable[[float], Any] = lambda share: None,
    steps_index: bool = True,
) -> tuple[Posterior, Posterior]:
    """Return the tuned linear fit, and the fit with every term that the data support.

    `steps_index` allows steps along the linear fit, which every input has a share in.
    """
    model = _linear_model(task, input_map)
    fit = linear = tune(model, task, model.design(task), None)
    entered: set[Hashable] = set()
    flexible = flexible and len(task) >= _FEWEST_ROWS
    search = CandidateSearch(task, input_map, linear, flexible, steps_index)
    left = 1.0
    for _ in range(_MOST_ROUNDS):
        added = _best_terms(search.candidates(fit), fit, task, entered)
        tick(left / 3)  # most searches take about three rounds
        left *= 2 / 3
        entered |= {(term.key, term.by_arm) for term in added}
        if not added or fit.design.shape[1] > linear.design.shape[1] + _MOST_NEW_COLUMNS:
            break
        design = np.hstack([fit.design, *(expand(term, term.sample, task) for term in added)])
        start = np.pad(fit.coefficients, (0, design.shape[1] - len(fit.coefficients)))
        fit = tune(fit.model.adding(list(added), list(added.values())), task, design, start)
    tick(left)
    return linear, fit


def linear_terms(values: np.ndarray, input_map: InputMap) -> list[Term]:
    """One term for all the numbers, and one for all the indicators."""
    groups = {"all numbers": ~input_map.binary, "all indicators": input_map.binary}
    return [terms.all_linear(kind, values, x) for kind, x in groups.items() if x.any()]


def _linear_model(task: Task, input_map: InputMap) -> Ridge:
    shared = [Term.intercept(len(task)), *linear_terms(task.inputs, input_map)]
    by_arm = [
        term.for_each_arm()
        for term in shared
        if task.arm_count > 1
        and (term.width == 1 or term.width * (task.arm_count - 1) <= _MOST_LINEAR_BY_ARM)
    ]
    variances = np.r_[MOST_VARIANCE, np.full(len(shared) + len(by_arm) - 1, FIRST_VARIANCE)]
    return Ridge(terms=(*shared, *by_arm), variances=variances)


def _best_terms(
    candidates: Iterable[Candidate], fit: Posterior, task: Task, entered: set[Hashable]
) -> dict[Term, float]:
    """The terms to add now, with their prior variances: the best for each set of variables."""
    trials = [
        (term, np.log(candidate.tried) + _LEAST_EVIDENCE)
        for candidate in candidates
        for term in _forms(candidate.term, task)
        if (term.key, term.by_arm) not in entered
    ]

    def margins(batch: list[tuple[Term, float]]) -> list[tuple[float, Term, float]]:
        blocks = [expand(term, term.sample, task) for term, _ in batch]
        found = log_bayes_factors(blocks, [needed for _, needed in batch], fit, task)
        return [
            (evidence - needed, term, variance)
            for (term, needed), (evidence, variance) in zip(batch, found, strict=True)
        ]

    batches = [trials[start : start + _BATCH] for start in range(0, len(trials), _BATCH)]
    tested = parallel_map(margins, batches, len(task) >= FEWEST_SHARED_ROWS)
    supported = [each for batch in tested for each in batch if each[0] > 0]
    supported.sort(key=lambda each: -each[0])
    chosen: dict[Hashable, tuple[Term, float]] = {}
    for rank, (margin, term, variance) in enumerate(supported):
        sources = frozenset(variable.source for variable in term.variables)
        # What is far weaker than the best may only echo it, and a broad term echoes any other.
        if margin > supported[0][0] / 20 and (rank == 0 or (sources and INDEX not in sources)):
            chosen.setdefault(sources, (term, variance))
    return dict(list(chosen.values())[:_MOST_ADDED])


def _forms(term: Term, task: Task) -> list[Term]:
    by_arm = 0 < term.width * (task.arm_count - 1) <= _MOST_BY_ARM
    return [term, term.for_each_arm()] if by_arm else [term]
