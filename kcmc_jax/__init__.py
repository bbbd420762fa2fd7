"""Certified bounds on the value of a policy under hidden confounding."""

from kcmc_jax import datasets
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
    "KL",
    "Box",
    "Divergence",
    "Hellinger",
    "KernelPCA",
    "LikelihoodRatio",
    "Linear",
    "Newton",
    "Neyman",
    "Pearson",
    "Problem",
    "ReverseKL",
    "Solution",
    "Status",
    "Tan",
    "Theta",
    "TotalVariation",
    "build_basis",
    "datasets",
    "dual_loss",
    "lower_bound",
    "upper_bound",
]
