"""The choices of an analysis that do not concern its table."""

from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from kcmc_jax.solvers import Newton

ESTIMATORS = ("augmented", "normalized", "plain")


@dataclass(frozen=True)
class Settings:
    """The arguments of `analyze` that have the same names, checked."""

    features: Any = None
    estimator: str = "augmented"
    folds: int = 5
    confidence: float = 0.95
    seed: int = 0
    outcome_model: Any = None
    clip: float | None = None
    solver: Any = field(default_factory=Newton)
    progress: bool = True

    def __post_init__(self) -> None:
        def require(holds: bool, name: str, rule: str) -> None:
            if not holds:
                raise ValueError(f"{name} must be {rule}, not {getattr(self, name)!r}.")

        def between(value: Any, low: float, high: float) -> bool:
            return isinstance(value, Real) and low < float(value) < high

        require(self.estimator in ESTIMATORS, "estimator", f"one of {ESTIMATORS}")
        require(isinstance(self.folds, Integral) and self.folds >= 2, "folds", "an integer above 1")
        require(between(self.confidence, 0, 1), "confidence", "between 0 and 1, such as 0.95")
        whole_seed = isinstance(self.seed, Integral) and 0 <= self.seed < 2**32
        require(whole_seed, "seed", "an integer from 0 to 2**32 - 1")
        require(self.clip is None or between(self.clip, 0, 0.5), "clip", "between 0 and 0.5")
        require(
            self.outcome_model is None or is_estimator(self.outcome_model),
            "outcome_model",
            "a scikit-learn estimator, such as Ridge()",
        )
        require(
            all(map(is_estimator, self.transformers or ())),
            "features",
            "a transformer such as Linear(), a list of them, or () for none",
        )

    @property
    def transformers(self) -> list[Any] | None:
        """The user's features as a list, or None for the default basis."""
        if self.features is None:
            return None
        return list(self.features) if isinstance(self.features, list | tuple) else [self.features]


def is_estimator(candidate: Any) -> bool:
    return hasattr(candidate, "fit") and not isinstance(candidate, type)
