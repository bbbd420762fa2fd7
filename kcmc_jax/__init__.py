"""Certified bounds on the value of a policy under hidden confounding."""

from kcmc_jax import datasets
from kcmc_jax.features import KernelPCA, Linear, build_basis
from kcmc_jax.problem import Problem, Solution, Status, Theta

__all__ = [
    "KernelPCA",
    "Linear",
    "Problem",
    "Solution",
    "Status",
    "Theta",
    "build_basis",
    "datasets",
]
