"""Uncertainty of a bound, the choice of its basis, and checks on its worst-case weights."""

from kcmc_jax.inference.cross_validation import CrossValidation, cross_validate
from kcmc_jax.inference.diagnostics import WeightDiagnostics, weight_diagnostics
from kcmc_jax.inference.infer import infer
from kcmc_jax.inference.rank_selection import RankSelection, select_rank
from kcmc_jax.inference.resampling import Bootstrap, bootstrap
from kcmc_jax.inference.result import Inference
from kcmc_jax.inference.specification import lipschitz_constant, specification_error

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Inference",
    "RankSelection",
    "WeightDiagnostics",
    "bootstrap",
    "cross_validate",
    "infer",
    "lipschitz_constant",
    "select_rank",
    "specification_error",
    "weight_diagnostics",
]
