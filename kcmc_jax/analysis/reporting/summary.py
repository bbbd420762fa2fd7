"""The values of a report, which its text and its plots are given."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.nuisance.learner.stack import Learner
from kcmc_jax.models import Model

ByLevel = Float[np.ndarray, " levels"]
BY_LEVEL = ("lower", "upper", "lower_ci", "upper_ci", "lower_se", "upper_se")


@dataclass(frozen=True, kw_only=True)
class Wording:
    """What a sentence or an axis must know about the numbers."""

    model: Model
    parameter: str | None  # what a level is: "Gamma", "budget", or None if the model has none
    null: float | None  # the value that means no effect, if there is one
    scale: str  # "linear", or "log" for a ratio
    dropout: bool  # whether the model covers missing outcomes too
    outcome: str
    binary: bool  # whether the outcome's learners are measured by log loss
    confidence: str  # such as "95%"

    @classmethod
    def of(
        cls,
        data: Data,
        model: Model,
        parameter: str | None,
        null: float | None,
        scale: str,
        confidence: float,
    ) -> Self:
        return cls(
            model=model,
            parameter=parameter,
            null=null,
            scale=scale,
            dropout=data.has_dropout,
            outcome=data.outcome_name,
            binary=data.has_binary_outcome,
            confidence=f"{100 * confidence:g}%",
        )

    @property
    def noun(self) -> str:
        return "value" if self.null is None else "ratio" if self.scale == "log" else "effect"

    def where(self, level: float | None, name: str | None = None) -> str:
        """A level as the end of a phrase, such as " at Gamma = 2", if the model has levels."""
        return f" at {name or self.parameter} = {level:g}" if self.parameter else ""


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


def json_numbers(values: Any) -> Any:
    """A number, or an array as nested lists, with None for what is not finite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
