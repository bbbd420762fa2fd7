"""The protocol of an outcome, which is all that the later stages know of one."""

import abc
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from kcmc_jax.analysis.outcomes.predictions import Predictions
from kcmc_jax.intake import Data, SampleDesign
from kcmc_jax.learners import AtDoses, CrossFit, CrossFitter, DefaultLearner, Learner


@dataclass(frozen=True, kw_only=True, eq=False)
class OutcomeFit:
    """An outcome's predictions on each repeat, and the regression behind their means."""

    predictions: list[Predictions]
    at_doses: AtDoses | None  # the predictions at other doses
    regression: CrossFit  # with its learners' losses in the outcome's own unit

    @property
    def learners(self) -> dict[str, tuple[Learner, ...]]:
        """The fits that were tried, for each function that the predictions are made of."""
        return {"outcome": self.regression.learners}

    def without_models(self) -> "OutcomeFit":
        """The numbers and the terms alone, which a result may keep and pickle."""
        regression = replace(self.regression, means=[], at_doses=None)
        return replace(self, at_doses=None, regression=regression)


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome(abc.ABC):
    """An outcome on the rows in use. Every array among its fields has one entry a row."""

    fits_all_arms: ClassVar[bool] = False  # even with a user's model, whichever are needed

    name: str  # as results describe it
    values: np.ndarray  # of the estimate; where not observed, a stand-in that nothing weights
    observed: np.ndarray  # boolean
    design: SampleDesign

    @abc.abstractmethod
    def fit(
        self, learner: CrossFitter, default: DefaultLearner, arms: np.ndarray, thorough: bool
    ) -> OutcomeFit:
        """Predict the outcome under the marked arms at least.

        The `learner` is the user's if they gave one, and anything that it does not cover is for the
        `default` one. A fit that is not `thorough` serves only the diagnostics.
        """

    def after(self, fit: OutcomeFit) -> Self:
        """The outcome with whatever it takes from its own fit."""
        return self

    def among(self, data: Data, members: np.ndarray) -> Self:
        """The outcome as it serves a population. If that changes nothing, it is this very one."""
        return self

    @property
    def finest_values(self) -> np.ndarray:
        """Those that best tell a copy of a row from a row that only looks like it."""
        return self.values

    @property
    def recorded(self) -> tuple["Outcome", ...]:
        """Itself and any columns that it is made of, none of which a covariate may know."""
        return (self,)

    def pseudo_values(self, sign: int = 0) -> np.ndarray:
        """Values whose mean at each x and arm is the outcome's, or with a `sign` that side's."""
        return self.for_side(sign) if sign else self.values

    @property
    def known_weight(self) -> np.ndarray:
        """The factor by which each row's value also stands for rows that were censored."""
        return np.ones(len(self.values))

    def for_side(self, sign: np.ndarray | int) -> np.ndarray:
        """The values that give a lower bound where `sign` is 1, and an upper one where it is −1.

        They differ from `values` only for an outcome that is itself known within bounds.
        """
        return self.values

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value of either side."""
        return float(self.for_side(1).min()), float(self.for_side(-1).max())

    @property
    def is_constant(self) -> bool:
        low, high = self.range
        return low == high

    @cached_property
    def is_binary(self) -> bool:
        """Whether it takes exactly two values, whatever they are."""
        low, high = self.range
        return low < high and bool(((self.values == low) | (self.values == high)).all())

    @property
    def is_indicator(self) -> bool:
        """Whether it is 1 for an event and 0 for none, so that its mean is a risk."""
        return self.is_binary and self.range == (0, 1)

    @property
    def is_bounded(self) -> bool:
        """Whether its range is that of all its possible values, and so has no tail beyond it."""
        return self.is_binary

    @property
    def has_dropout(self) -> bool:
        return not self.observed.all()

    @cached_property
    def center(self) -> float:
        """The mean of the observed values, which is the origin of the standard unit."""
        if np.ptp(self.values) == 0:
            return float(self.values[0])
        return self._observed_mean(self.values)

    @cached_property
    def scale(self) -> float:
        """Their standard deviation, which is that unit; 1 if they are all the same."""
        span = float(np.ptp(self.values))
        if span == 0:
            return 1.0
        # Dividing by the span first keeps the squares from overflowing.
        return span * np.sqrt(self._observed_mean(((self.values - self.center) / span) ** 2))

    @property
    def standard(self) -> np.ndarray:
        """The values in standard units."""
        return self.standardize(self.values)

    def standardize(self, values: np.ndarray) -> np.ndarray:
        return (values - self.center) / self.scale

    @property
    def record(self) -> dict[str, Any]:
        """Its part of a result's settings."""
        return {"outcome": self.name}

    @property
    def key(self) -> tuple[Any, ...]:
        """What its fits depend on, among outcomes on the same rows."""
        names = (x.name for x in fields(self) if x.name not in ("name", "design"))
        return type(self), *(getattr(self, name) for name in names)

    def take(self, rows: np.ndarray, design: SampleDesign) -> Self:
        """The outcome on some of the rows, whose design is given."""
        present = {x.name: getattr(self, x.name) for x in fields(self)}
        arrays: dict[str, Any] = {
            name: x[rows] for name, x in present.items() if isinstance(x, np.ndarray)
        }
        return replace(self, design=design, **arrays)

    def _observed_mean(self, values: np.ndarray) -> float:
        return self.design.mean(self.observed * values) / self.design.mean(self.observed)
