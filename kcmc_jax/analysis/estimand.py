"""A policy or a contrast, as the numbers that the estimators need."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from kcmc_jax.analysis.arms import Arms
from kcmc_jax.analysis.policies import ATT, Contrast, Effect, Policy, Question
from kcmc_jax.analysis.propensity import normal_density
from kcmc_jax.analysis.study import Study

# Two policies that agree but for rounding have no contrast.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Estimand:
    """The ratio E[Σₜ π(t|X)·Y(t) + observed·Y] / E[population]."""

    name: str
    target: np.ndarray  # (n,) π at the action taken, signed, and 0 outside the subgroup
    by_arm: np.ndarray  # (n, K) π at every arm; K is 0 for a continuous action
    masses: np.ndarray  # (2, n) the total of π's positive part and of its negative part
    observed: np.ndarray
    population: np.ndarray
    is_contrast: bool
    treated: int | None = None
    control: int | None = None

    def parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each sign that π takes: the rows whose action has it, and its mass on every row."""
        signs = zip((self.target > 0, self.target < 0), self.masses, strict=True)
        return [(rows, mass) for rows, mass in signs if mass.any()]


def narrow_study(study: Study, question: Question) -> Study:
    """The ATT among many arms concerns the rows of its own two, and the odds between those."""
    if not isinstance(question, ATT) or study.arms is None or len(study.arms) == 2:
        return study
    pair = sorted(question._pair(study.arms))
    if study.propensity is None and study.logging_prob is not None:
        raise ValueError("With more than two arms, ATT needs propensity, not logging_prob.")
    arms = Arms(tuple(study.arms.labels[arm] for arm in pair))
    part = study.take(np.isin(study.action, pair))
    part = replace(part, arms=arms, action=(part.action == pair[1]).astype(int))
    if part.propensity is not None:
        chances = part.propensity[:, pair] / part.propensity[:, pair].sum(axis=1, keepdims=True)
        taken = chances[np.arange(len(part)), part.action]
        part = replace(part, propensity=chances, logging_prob=taken)
    return part.noting(
        f"The ATT uses the {len(part):,} of {len(study):,} rows in the arms {arms}, and the model "
        "limits the confounding of the choice between those two."
    )


def read_estimand(study: Study, question: Question) -> Estimand:
    """Evaluate the policy on the study's rows."""
    if isinstance(question, Effect):
        estimand = _effect(study, question)
    else:
        estimand = _policy_value(study, question)
    if not estimand.population.any():
        raise ValueError("The subgroup has no treated row, so it has no ATT.")
    where = "" if study.subgroup.all() else " of the subgroup"
    for rows, _ in estimand.parts():
        if not rows.any():
            raise ValueError(
                f"No logged row{where} takes an action that {question!r} needs there, so the "
                "data say nothing of its value."
            )
    if study.subgroup.all():
        return estimand
    return replace(
        estimand, name=f"{estimand.name}, in a subgroup of {study.subgroup.sum():,} rows"
    )


def _effect(study: Study, effect: Effect) -> Estimand:
    if study.arms is None:
        raise ValueError(f"{effect!r} needs a treatment with arms, not a continuous action.")
    treated, control = effect._pair(study.arms)
    on_treated = isinstance(effect, ATT)
    name = (
        f"{type(effect).__name__} on {study.outcome_name} of {study.treatment_name} = "
        f"{study.arms.labels[treated]!r} (treated) against {study.arms.labels[control]!r} (control)"
    )
    by_arm = np.zeros((len(study), len(study.arms)))
    by_arm[:, control], by_arm[:, treated] = -1, not on_treated
    estimand = replace(_discrete(study, name, by_arm, True), treated=treated, control=control)
    if not on_treated:
        return estimand
    # ATT = (E[Y] − E[Y(control)]) / P(T = treated), and E[Y] is seen directly.
    members = estimand.population
    return replace(estimand, observed=members, population=members * (study.action == treated))


def _policy_value(study: Study, question: Policy | Contrast) -> Estimand:
    terms = [question.first, question.second] if isinstance(question, Contrast) else [question]
    is_contrast = len(terms) == 2
    what = "Difference in mean" if is_contrast else "Mean"
    name = f"{what} {study.outcome_name} with {study.treatment_name} set by {question!r}"
    if study.arms is not None:
        first, *second = (policy._probabilities(study.table, study.arms) for policy in terms)
        by_arm = first - sum(second)
        by_arm[np.abs(by_arm) < _ROUNDING] = 0
        return _discrete(study, name, by_arm, is_contrast)
    normals = [policy._normal(study.table) for policy in terms]
    first, *second = (normal_density(study.action, *normal) for normal in normals)
    members = study.subgroup.astype(float)
    masses = [_total_variation(*normals[0], *normals[1])] * 2 if is_contrast else [[1], [0]]
    target = (first - sum(second)) * members
    no_arms, by_row = np.empty((len(study), 0)), np.array(masses) * members
    return Estimand(name, target, no_arms, by_row, 0 * members, members, is_contrast)


def _discrete(study: Study, name: str, by_arm: np.ndarray, is_contrast: bool) -> Estimand:
    members = study.subgroup.astype(float)
    by_arm = by_arm * members[:, None]
    masses = np.stack([np.maximum(by_arm, 0).sum(axis=1), np.maximum(-by_arm, 0).sum(axis=1)])
    target = by_arm[np.arange(len(study)), study.action]
    return Estimand(name, target, by_arm, masses, 0 * members, members, is_contrast)


def _total_variation(
    mean: np.ndarray, std: np.ndarray, other_mean: np.ndarray, other_std: np.ndarray
) -> np.ndarray:
    """The mass of the positive part of the difference of two normal densities."""
    m, s = (other_mean - mean) / std, other_std / std
    # In the first one's units the densities cross where (s² − 1)·z² + 2m·z − m² − 2s²·log s = 0.
    a, c = s**2 - 1, -(m**2) - 2 * s**2 * np.log(s)
    q = -(m + np.copysign(np.sqrt(m**2 - a * c), m))
    with np.errstate(divide="ignore", invalid="ignore"):  # equal spreads cross once, or nowhere
        near, far = (ndtr(z) - ndtr((z - m) / s) for z in (c / q, q / a))
    return np.nan_to_num(np.abs(near - far))
