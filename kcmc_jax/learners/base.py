"""What an analysis asks of a learner, whether that is the default one or a user's model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kcmc_jax.learners.hazards import Hazard, Spells

# From some rows, and doses (rows, Q) in place of their own, to each repeat's values there.
AtDoses = Callable[[np.ndarray, np.ndarray], list[Any]]
# It is told of the work done, where one default fit with trees counts as 1.
Tick = Callable[[float], object]
# The terms that the default learner selected. Only that learner looks inside them.
Terms = Any


def ignore_progress(fits: float) -> None:
    """The `Tick` of work that shows no bar."""


@dataclass(frozen=True)
class Learner:
    """One of the fits that were tried for a nuisance function.

    Attributes:
        name: what it is.
        loss: its held-out log loss or mean squared error.
        weight: its weight in the stack; 0 if it was not used.
    """

    name: str
    loss: float
    weight: float


@dataclass(frozen=True, kw_only=True)
class Target:
    """A column to predict. Predictions are of (values − origin)/unit."""

    values: np.ndarray  # in their own unit, which a user's model is fitted in
    known: np.ndarray  # the rows to learn from
    binary: bool = False  # whether the standard values are 0 and 1
    origin: float = 0.0
    unit: float = 1.0
    # If given, the target depends on the action too, and is needed under each marked arm.
    arms: np.ndarray | None = None

    def standardize(self, values: np.ndarray) -> np.ndarray:
        return (values - self.origin) / self.unit


@dataclass(frozen=True, kw_only=True)
class CrossFit:
    """Out-of-fold predictions, and how they were made."""

    means: list[np.ndarray]  # for each repeat: (n, K) by arm, or else (n, 1)
    at_doses: AtDoses | None = None  # for a target that depends on a dose
    learners: tuple[Learner, ...] = ()
    # The rest is known of the default learner alone.
    terms: tuple[Terms, ...] = ()  # those of a regression, or of each arm's chance
    parameters: float = 0.0  # their effective number
    importance: np.ndarray | None = None  # for each input, the share of the fit that depends on it
    learning_curve: float = 1.0  # the held-out loss from half the rows, over the usual one


@dataclass(frozen=True, kw_only=True)
class HazardFit:
    """The hazard on each split of the rows, and how it was made, as in a `CrossFit`."""

    hazards: list[Hazard]
    learners: tuple[Learner, ...] = ()
    parameters: float = 0.0
    importance: np.ndarray | None = None


class CrossFitter(Protocol):
    """A learner of some rows and their splits, which predicts no row from its own fold."""

    def predict(self, target: Target) -> CrossFit:
        """Regress the target on the covariates."""

    def predict_proba(self, needed: np.ndarray) -> CrossFit:
        """Fit each arm's chance given the covariates. Arms that are not `needed` may be rough."""

    def predict_hazard(self, spells: Spells) -> HazardFit:
        """Fit the hazard of one kind of ending, given the arm and the covariates."""
