"""Features of the covariates, and the basis ψ that is built from them."""

from kcmc_jax.features.basis import build_basis
from kcmc_jax.features.kernel import KernelPCA
from kcmc_jax.features.linear import Linear

__all__ = ["KernelPCA", "Linear", "build_basis"]
