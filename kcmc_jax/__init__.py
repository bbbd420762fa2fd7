"""Certified bounds on the value of a policy under hidden confounding."""

from kcmc_jax import datasets
from kcmc_jax.analysis import (
    ATE,
    ATT,
    Always,
    Discrete,
    Gaussian,
    Report,
    analyze,
    from_bandit_feedback,
    implied_gamma,
)
from kcmc_jax.bounds import lower_bound, upper_bound
from kcmc_jax.features import KernelPCA, Linear, build_basis
from kcmc_jax.loss import dual_loss
from kcmc_jax.models import (
    KL,
    Box,
    Divergence,
    Hellinger,
    LikelihoodRatio,
    Neyman,
    Pearson,
    ReverseKL,
    Tan,
    TotalVariation,
)
from kcmc_jax.problem import Problem, Solution, Status, Theta
from kcmc_jax.solvers import Newton

__all__ = [
    "ATE",
    "ATT",
    "KL",
    "Always",
    "Box",
    "Discrete",
    "Divergence",
    "Gaussian",
    "Hellinger",
    "KernelPCA",
    "LikelihoodRatio",
    "Linear",
    "Newton",
    "Neyman",
    "Pearson",
    "Problem",
    "Report",
    "ReverseKL",
    "Solution",
    "Status",
    "Tan",
    "Theta",
    "TotalVariation",
    "analyze",
    "build_basis",
    "datasets",
    "dual_loss",
    "from_bandit_feedback",
    "implied_gamma",
    "lower_bound",
    "upper_bound",
]
