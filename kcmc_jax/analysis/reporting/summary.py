"""The values of a report, which its text and its plots are given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from kcmc_jax.analysis.nuisance.learner.stack import Learner
from kcmc_jax.models import Model

ByLevel = Float[np.ndarray, " levels"]


@dataclass(frozen=True, kw_only=True)
class Wording:
    """What a sentence or an axis must know about the numbers."""

    model: Model
    parameter: str | None  # what a level is: "Gamma", "budget", or None if the model has none
    null: float | None  # the value that means no effect, if there is one
    binary: bool  # whether the outcome's learners are measured by log loss
    confidence: str  # such as "95%"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Summary:
    """The fields of a `Report`, which documents them."""

    estimand: str
    estimate: float
    standard_error: float
    degrees_of_freedom: float
    levels: ByLevel
    lower: ByLevel
    upper: ByLevel
    lower_ci: ByLevel
    upper_ci: ByLevel
    lower_se: ByLevel
    upper_se: ByLevel
    basis_size: int
    rows: Int[np.ndarray, " n"]
    arms: tuple[Any, ...] | None
    logging_prob: Float[np.ndarray, " n"]
    propensity: Float[np.ndarray, "n K"] | None
    learners: dict[str, tuple[Learner, ...]]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
