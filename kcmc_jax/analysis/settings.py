"""The choices of an analysis that do not concern its table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from kcmc_jax.solvers import Newton, Solver
from kcmc_jax.support.checks import check_count, plain_scalar, read_confidence
from kcmc_jax.support.estimators import Features, SupervisedModel, check_estimator, is_estimator
from kcmc_jax.support.threads import check_n_jobs
from kcmc_jax.tables.kinds import ColumnLike, TableLike

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

EstimatorName = Literal["augmented", "normalized", "plain"]
# Columns of probabilities, alone, as a matrix or by arm; or a model to fit.
PropensityLike = ColumnLike | TableLike | SupervisedModel


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `analyze` that have the same names, checked."""

    features: Features | None = None
    estimator: EstimatorName = "augmented"
    folds: int = 5
    repeats: int | None = None
    confidence: float = 0.95
    seed: int = 0
    outcome_model: SupervisedModel | None = None
    clip: float | None = None
    solver: Solver = field(default_factory=Newton)
    progress: bool = True
    n_jobs: int | None = None
    trim: float | None = None
    # Whether the entry point has that argument, so that advice may name it.
    offers_trim: bool = False

    def __post_init__(self) -> None:
        def require(holds: bool, name: str, condition: str) -> None:
            if not holds:
                raise ValueError(f"{name} must be {condition}, not {getattr(self, name)!r}.")

        for name in ("folds", "repeats", "seed", "n_jobs", "trim"):
            object.__setattr__(self, name, plain_scalar(getattr(self, name)))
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
        is_chance = isinstance(self.trim, Real) and 0 <= float(self.trim) < 0.5
        require(self.trim is None or is_chance, "trim", "one number from 0 to under 0.5")
        check_n_jobs(self.n_jobs)
        if not isinstance(self.solver, Solver):
            raise TypeError(f"`solver` must be a value such as Newton(). Got {self.solver!r:.60}.")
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


Arguments = TypeVar("Arguments", bound="DataclassInstance")


def picked(kind: type[Arguments], arguments: Mapping[str, Any]) -> Arguments:
    """Those of an entry point's arguments that are the fields of a dataclass, by their names."""
    return kind(**{x.name: arguments[x.name] for x in fields(kind) if x.name in arguments})
