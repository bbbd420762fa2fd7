"""The treatment column, read as arms or as a dose, with any probabilities that were given."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.intake.probabilities import read_density, read_logging_prob, read_propensity
from kcmc_jax.intake.roles import Roles
from kcmc_jax.intake.spikes import FEWEST_DOSES
from kcmc_jax.support.estimators import is_classifier
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.arms import Arms, LostArm, describe_lost, read_arms
from kcmc_jax.tables.parsing import read_labels, read_numbers
from kcmc_jax.tables.size_limits import MAX_ARMS
from kcmc_jax.tables.table import Table

# Fractions with more distinct values than this are measurements, and not the codes of arms.
_MOST_FRACTIONAL_ARMS = 20

# The treated arm and the control, each None unless the user named it; None if no two are compared.
Compared = tuple[Any, Any] | None


@dataclass(frozen=True, kw_only=True)
class Treatment:
    """What each row took. A dose has no arms."""

    action: np.ndarray
    logging_prob: np.ndarray | None = None
    arms: Arms | None = None
    propensity: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def as_arms(
    table: Table, roles: Roles, compared: Compared, weight: np.ndarray, lost: tuple[LostArm, ...]
) -> Treatment:
    arms, action = read_arms(table.named(roles.treatment, "treatment", read_labels), lost)
    if roles.logging_prob is not None:
        taken = read_logging_prob(table, roles.logging_prob)
        return Treatment(action=action, arms=arms, logging_prob=taken)
    if (columns := roles.propensity_columns) is None:
        return Treatment(action=action, arms=arms)
    treated = _named_treated(arms, compared)
    try:
        matrix, notes = read_propensity(table, columns, arms, action, weight, treated)
    except ValueError as error:
        if not lost:
            raise
        # The columns were written for all the arms, and no longer match those that are left.
        raise ValueError(f"{error} {describe_lost(lost)}") from None
    taken = matrix[np.arange(len(table)), action]
    return Treatment(
        action=action, arms=arms, logging_prob=taken, propensity=matrix, notes=tuple(notes)
    )


def as_dose(table: Table, roles: Roles) -> Treatment:
    column = table.named(roles.treatment, "treatment", read_numbers)
    dose = table.finite(column)
    if (values := len(np.unique(dose))) < FEWEST_DOSES:
        raise ValueError(
            f"The treatment, {column.name}, takes only {values} value(s), so it has no density. "
            "Use a policy over arms, such as Always(arm) or Discrete(...)."
        )
    if roles.propensity_columns is not None:
        raise ValueError(
            "A continuous action has no propensity array. Pass the density of the action taken as "
            "logging_prob, or a scikit-learn regressor for its mean as propensity."
        )
    density = None if roles.logging_prob is None else read_density(table, roles.logging_prob)
    return Treatment(action=dose, logging_prob=density)


def is_dose(table: Table, roles: Roles) -> bool:
    """Whether to read the treatment as a dose, for a question with one answer either way."""
    column = table.named(roles.treatment, "treatment", read_labels)
    if column.coded or roles.propensity_columns is not None:
        return False
    if roles.propensity_model is not None:
        return not is_classifier(roles.propensity_model)
    if roles.logging_prob is not None:
        given = read_numbers(table.column(roles.logging_prob, "logging_prob"))
        if (given.values[~given.missing] > 1).any():
            return True
    values = np.unique(column.values[~column.missing]).astype(float)
    are_whole = (values == values.round()).all()
    return len(values) > (MAX_ARMS if are_whole else _MOST_FRACTIONAL_ARMS)


def order_warnings(
    arms: Arms | None, compared: Compared, example: str = "policy=ATE(treated=...)"
) -> Iterator[Doubt]:
    """Warn if only the order of two categories says which of them is the treated one."""
    if arms is None or compared is None or any(label is not None for label in compared):
        return
    if arms.marked is not None and arms.order_in_doubt:
        treated = arms.labels[arms.marked]
        control = arms.labels[1 - arms.marked]
        yield Doubt(
            "arm_order",
            f"{treated!r} was taken as treated and {control!r} as control, only because the "
            "categories are in that order, which may come from a file's codes. Say which arm is "
            f"treated, as in {example}.",
        )


def _named_treated(arms: Arms, compared: Compared) -> int | None:
    """The arm that the user made the treated one of two, by naming it or the other."""
    treated, control = compared or (None, None)
    if treated is not None:
        return arms.position(treated)
    if control is None or len(arms) > 2:
        return None
    return 1 - arms.position(control)
