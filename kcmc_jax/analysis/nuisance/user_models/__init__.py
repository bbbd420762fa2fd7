"""Users' own scikit-learn models: what each is given, and how it is fitted."""

from kcmc_jax.analysis.nuisance.user_models.inputs import depends_on_layout
from kcmc_jax.analysis.nuisance.user_models.inspection import RawColumns, is_frozen
from kcmc_jax.analysis.nuisance.user_models.messages import (
    describe_fit,
    model_notes,
    model_warnings,
)
from kcmc_jax.analysis.nuisance.user_models.predictions import (
    fit_features,
    predict_arm,
    predict_dose,
    predict_propensity,
)

__all__ = [
    "RawColumns",
    "depends_on_layout",
    "describe_fit",
    "fit_features",
    "is_frozen",
    "model_notes",
    "model_warnings",
    "predict_arm",
    "predict_dose",
    "predict_propensity",
]
