"""The choices of an analysis that do not concern its table."""

import inspect
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, get_args

from kcmc_jax.solvers import Newton
from kcmc_jax.support.checks import check_count, read_confidence

EstimatorName = Literal["augmented", "normalized", "plain"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `analyze` that have the same names, checked."""

    features: Any = None
    estimator: EstimatorName = "augmented"
    folds: int = 5
    repeats: int | None = None
    confidence: float = 0.95
    seed: int = 0
    outcome_model: Any = None
    clip: float | None = None
    solver: Any = field(default_factory=Newton)
    progress: bool = True

    def __post_init__(self) -> None:
        def require(holds: bool, name: str, condition: str) -> None:
            if not holds:
                raise ValueError(f"{name} must be {condition}, not {getattr(self, name)!r}.")

        names = get_args(EstimatorName)
        require(self.estimator in names, "estimator", f"one of {names}")
        check_count("folds", self.folds, least=2)
        if self.repeats is not None:
            check_count("repeats", self.repeats)
        object.__setattr__(self, "confidence", float(read_confidence(self.confidence)))
        check_count("seed", self.seed, least=0)
        require(self.seed < 2**32, "seed", "an integer from 0 to 2**32 - 1")
        is_floor = isinstance(self.clip, Real) and 0 < float(self.clip) < 0.5
        require(self.clip is None or is_floor, "clip", "between 0 and 0.5")
        check_estimator("outcome_model", self.outcome_model)
        for transformer in self.transformers or ():
            check_estimator("features", transformer)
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
    return callable(getattr(candidate, "fit", None)) and not isinstance(candidate, type)


def check_estimator(argument: str, candidate: Any) -> None:
    """Refuse a model that does not follow scikit-learn's protocol, such as one of statsmodels."""
    kind = candidate if isinstance(candidate, type) else type(candidate)
    if is_estimator(candidate):
        is_foreign = not inspect.signature(candidate.fit).parameters
    else:
        predicts = callable(candidate) or callable(getattr(candidate, "predict", None))
        is_foreign = predicts and not isinstance(candidate, type)
    if is_foreign or any(base.__module__.startswith("statsmodels") for base in kind.__mro__):
        use = "themselves" if argument == "propensity" else "as a column among the covariates"
        raise ValueError(
            f"{argument} got a {kind.__name__}, which is no scikit-learn estimator and cannot be "
            f"fitted again. Pass its predictions {use}, or wrap it in a class with fit(X, y)."
        )
