"""Warnings that the nuisance fits may have left the estimate biased by observed confounding."""

import math
from collections.abc import Iterator

import numpy as np

from kcmc_jax.analysis.estimation.augmentation import augmentation
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.nuisance.misfit import LEAST_MISFIT
from kcmc_jax.analysis.nuisance.nuisances import Nuisances
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data, DiscreteData
from kcmc_jax.support.least_squares import weighted_gram
from kcmc_jax.support.warning import Doubt

# An imbalance counts beyond this many of its own standard errors, and this many of the estimate's.
_LEAST_SIGNIFICANCE = 3.5
_LEAST_SIZE = 1.0
# Shrinkage always leaves some, which balancing removes. Only a gross one says that the fit failed.
_LEAST_BALANCED_SIZE = 8.0
_LEAST_LOCAL_SIGNIFICANCE = 3.0
_MOST_SCORE_COLUMNS = 400
# A loss that rises this much on half the rows is at least a quarter the error of the fit itself.
_STEEP_LEARNING_CURVE = 1.15
# With k and m parameters the bias is of the order of √(k·m/n) standard errors. In simulations it is
# about one standard error where k·m/n is this.
_MOST_COMPLEXITY = 4.0


def bias_warnings(curve: Curve) -> Iterator[Doubt]:
    data = curve.data
    nuisances = curve.nuisances
    if not nuisances.weighting.arms.any():
        return  # no fit enters the result, as for Logged()
    error = curve.raw_estimate.standard_error
    yield from list(_wrong_probabilities(curve.data)) or misfit_warnings(data, nuisances)
    shift, noise = prognostic_imbalance(curve)
    least = max(least_imbalance(nuisances) * error, 1e-9 * abs(curve.estimate))
    if abs(shift) > max(_LEAST_SIGNIFICANCE * noise, least):
        consequence = "and the result is probably biased by about as much"
        if curve.first.doubly_robust:
            consequence = "so the result rests on the outcome model to correct that"
        yield Doubt(
            "imbalance",
            f"Imbalance remains: under the propensity's weights the covariates alone move the "
            f"weighted estimate by {shift:.3g}, {consequence}. See report.balance(). "
            f"{remedy(data, nuisances)}",
        )
    if curve.first.doubly_robust:
        yield from weak_fit_warnings(curve.sample, nuisances, _shared_error(curve))


def _wrong_probabilities(data: Data) -> Iterator[Doubt]:
    """True probabilities predict the actions at least as well as the arms' shares do."""
    if not isinstance(data, DiscreteData) or data.logging_prob is None:
        return
    shares = np.bincount(data.action, data.weight) / len(data)
    loss = np.log(shares[data.action]) - np.log(data.logging_prob)
    # The shares are fitted to these very rows, which Akaike's penalty allows for.
    penalty = (len(shares) - 1) / data.design.effective_units()
    if data.mean(loss) - penalty > max(3 * data.design.standard_error(loss), LEAST_MISFIT):
        yield Doubt(
            "wrong_probabilities",
            "The given probabilities predict the actions worse than the arms' shares do, so they "
            "are probably the wrong ones. logging_prob is that of the action taken; propensity is "
            f"that of the treated arm, or has one column for each of {data.arms}, in that order.",
        )


def misfit_warnings(data: Data, nuisances: Nuisances) -> Iterator[Doubt]:
    if (misfit := nuisances.misfit) is not None:
        arm = "" if misfit.arm is None else f" for the arm {(data.labels or ())[misfit.arm]!r}"
        yield Doubt(
            "propensity_misfit",
            f"The {'propensity' if arm else 'density'} fits badly: a flexible correction lowers "
            f"its log loss{arm} from {misfit.loss:.3f} to {misfit.corrected_loss:.3f} on held-out "
            f"rows, so the result may be biased. {remedy(data, nuisances)}",
        )


def least_imbalance(nuisances: Nuisances) -> float:
    """The least imbalance that counts, in standard errors of the estimate."""
    return _LEAST_BALANCED_SIZE if nuisances.treatment.is_default else _LEAST_SIZE


def _shared_error(curve: Curve) -> str:
    """In words, a pattern that both fits clearly miss, if there is one."""
    shift, error = second_order_bias(curve)
    if abs(shift) <= max(_LEAST_LOCAL_SIGNIFICANCE * error, curve.raw_estimate.standard_error / 2):
        return ""
    size = np.format_float_positional(abs(shift), 2, fractional=False, trim="-")
    cause = f"both miss the same pattern, which may move the estimate by {size} or more"
    if (errors := curve.nuisances.local_errors) and errors.codes is not None:
        cause += (
            f" and goes by the exact value of {errors.codes!r}, so pass that as a category, or "
            "add what it stands for, such as a date's weekday"
        )
    return cause


def weak_fit_warnings(sample: Sample, nuisances: Nuisances, cause: str = "") -> Iterator[Doubt]:
    """The bias is the product of the two fits' errors, and the standard error leaves it out.

    That is safe while noise makes up most of the residuals, or if the propensity is known.
    """
    rows = len(sample)
    regression = nuisances.outcome.regression
    parameters = nuisances.treatment.parameters, regression.parameters
    if (slope := regression.learning_curve) > _STEEP_LEARNING_CURVE:
        cause = (
            f"on half the rows the outcome model's loss is {slope - 1:.0%} larger, so much of it "
            "is misfit and not noise"
        )
    elif not cause and math.prod(parameters) > _MOST_COMPLEXITY * rows:
        cause = (
            f"they have {parameters[0]:.0f} and {parameters[1]:.0f} effective parameters, which is "
            f"too many for {rows:,} rows, as happens with many small categories"
        )
    if not cause or sample.has_known_weights:
        return
    yield Doubt(
        "weak_fits",
        f"The nuisance fits are too weak for this precision: {cause}. The bias may exceed the "
        "standard error. Add covariates in the form in which they act, pass an outcome_model that "
        "suits the problem, or gather more rows.",
    )


def second_order_bias(curve: Curve) -> tuple[float, float]:
    """The bias that the outcome model's local errors cause under the weights, and its error."""
    errors = curve.nuisances.local_errors
    if errors is None:
        return 0.0, 0.0
    design = curve.nuisances.splits.design
    terms = augmentation(curve.sample, curve.first.logging_prob, curve.linearized() * errors.values)
    scale = curve.sample.outcome.scale
    return -scale * design.mean(terms), scale * design.standard_error(terms)


def prognostic_imbalance(curve: Curve) -> tuple[float, float]:
    """How far weighting misses the known mean of the predicted outcome, and a standard error."""
    data = curve.data
    outcome = curve.sample.outcome
    nuisances = curve.nuisances
    design = nuisances.splits.design
    fitted = nuisances.weighting.fitted
    predicted = np.mean([each.mean for each in nuisances.outcome.predictions], axis=0)
    by_arm = curve.linearized()
    size = np.abs(by_arm).max() or 1.0
    by_arm = by_arm / size
    worth = np.zeros(predicted.shape)
    for part in (np.maximum(by_arm, 0), np.minimum(by_arm, 0)):
        if part.any():  # centred, as weights that are scaled to their total would have it
            total, mass = (data.mean(data.over_actions(x)) for x in (part * predicted, part))
            worth += part * (predicted - total / (mass or 1))
    terms = -augmentation(curve.sample, fitted.taken, worth)
    error = design.standard_error(terms)
    chances = fitted.by_arm
    if chances is not None and _is_linear(data, nuisances) and not outcome.has_dropout:
        error = design.standard_error(terms - _explained_by_logit(data, chances, terms))
    elif chances is not None:
        # The rare rows of large weight may not have been drawn, but their variance is known.
        variance = (worth**2 / np.maximum(chances, 1 / len(data))).sum(1) - worth.sum(1) ** 2
        error = max(error, np.sqrt(max(data.weight**2 @ variance, 0)) / len(data))
    unit = size * outcome.scale
    return unit * data.mean(terms), unit * error


def _explained_by_logit(data: Data, chances: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The part of the terms that a logit fitted in sample cancels, by projection on its scores."""
    x = np.column_stack([np.ones(len(data)), data.covariates])
    if x.shape[1] * (data.arm_count - 1) > min(_MOST_SCORE_COLUMNS, len(data) / 20):
        return np.zeros(len(data))
    errors = (data.action[:, None] == np.arange(data.arm_count)) - chances
    scores = (x[:, :, None] * errors[:, None, 1:]).reshape(len(x), -1)
    return (
        scores
        @ np.linalg.lstsq(weighted_gram(scores, data.weight), (data.weight * terms) @ scores)[0]
    )


def _is_linear(data: Data, nuisances: Nuisances) -> bool:
    """Whether the propensity is the default of `normalized` and `plain`."""
    return (
        data.logging_prob is None
        and data.propensity_model is None
        and not nuisances.treatment.is_default
    )


def remedy(data: Data, nuisances: Nuisances) -> str:
    if nuisances.treatment.is_default:
        return "Add covariates in the form in which they act, or choose a subgroup with overlap."
    if _is_linear(data, nuisances):
        return 'Use estimator="augmented", whose default propensity is flexible.'
    return 'Check it, or leave propensity and logging_prob out and use estimator="augmented".'
