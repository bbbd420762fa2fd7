"""Whether a period that is out of the history's reach still tells of what happens next."""

from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.sequences.fitting import SequenceFit
from kcmc_jax.analysis.sequences.history import History
from kcmc_jax.intake import SampleDesign
from kcmc_jax.support.least_squares import weighted_gram
from kcmc_jax.support.warning import Doubt

# A column tells of a residual if its correlation is this many standard errors, and this large.
_LEAST_SIGNIFICANCE = 4.5
_LEAST_CORRELATION = 0.03
_ROUNDING = 1e-9
_ROWS_PER_COLUMN = 10


def history_warnings(history: History, fit: SequenceFit, by_state: bool) -> Iterator[Doubt]:
    """A column confounds if it tells of both the action and the outcome.

    Weights by state need the state to hold all that tells of the outcome.
    """
    periods = [
        k
        for k in range(history.depth + 1, len(fit.periods))
        if len(fit.periods[k].data)
        > _ROWS_PER_COLUMN * (1 + fit.periods[k].data.covariates.shape[1])
    ]
    names = history.names_beyond
    if not periods:
        return
    design = history.trajectories.units.design
    # For each unit, each residual and each older column: the sum of their products.
    residuals = len(fit.decisions) + history.trajectories.data.arm_count
    products = np.zeros((len(design), residuals, len(names)))
    squares = np.zeros((residuals, len(names)))
    for k in periods:
        period = fit.periods[k]
        left = _residuals(fit, k)
        older = _unexplained(history.beyond(k), period.data.covariates, period.data.weight)
        products[period.first.units] += left[:, :, None] * older[:, None, :]
        squares += np.outer(left.std(axis=0), older.std(axis=0)) * len(left)
    tells = _is_clear(products, squares, design)
    of_outcome = tells[: len(fit.decisions)].any(axis=0)
    of_action = tells[len(fit.decisions) :].any(axis=0)
    if by_state:
        found, what = of_outcome, "the rewards to come"
    elif fit.periods[0].treatment.source == "given":
        return
    else:
        found, what = of_outcome & of_action, "both the action and the rewards to come"
    if found.any():
        listed = ", ".join(map(repr, dict.fromkeys(np.array(names)[found].tolist())))
        yield Doubt(
            "short_history",
            f"The history is too short: {listed} of {history.depth + 1} period(s) before still "
            f"foretells {what}. The result may be biased even with no hidden confounding. Pass "
            f"history={history.depth + 1} or more, or add a summary of the past to the covariates.",
        )


def _residuals(fit: SequenceFit, period: int) -> np.ndarray:
    """What the fits leave of each policy's rewards to come, and then of taking each arm."""
    own = fit.periods[period].first
    steps = [decisions[period].steps[0] for decisions in fit.decisions]
    surprises = [
        (step.target - own.at_arm(step.mean)) / step.unit * (step.chosen > 0) * own.follow_up.weight
        for step in steps
    ]
    taken = own.arm[:, None] == np.arange(own.chances.shape[1])
    return np.column_stack([*surprises, taken - own.chances])


def _unexplained(older: np.ndarray, known: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """What a linear fit on the history leaves of the older columns."""
    x = np.column_stack([np.ones(len(known)), known])
    slopes = np.linalg.lstsq(weighted_gram(x, weight), (x.T * weight) @ older, rcond=None)[0]
    left = older - x @ slopes
    return left * (left.std(axis=0) > _ROUNDING**0.5)


def _is_clear(products: np.ndarray, squares: np.ndarray, design: SampleDesign) -> np.ndarray:
    terms = products.reshape(len(products), -1).T
    means = np.array([design.mean(x) for x in terms])
    errors = np.array([design.standard_error(x - x.mean()) for x in terms])
    least = np.maximum(
        _LEAST_SIGNIFICANCE * errors, _LEAST_CORRELATION * squares.ravel() / len(design)
    )
    return (np.abs(means) > np.maximum(least, _ROUNDING)).reshape(squares.shape)
