"""Certified bounds on the value of a policy under hidden confounding."""

from kcmc_jax import datasets
from kcmc_jax.features import KernelPCA, Linear, build_basis

__all__ = ["KernelPCA", "Linear", "build_basis", "datasets"]
