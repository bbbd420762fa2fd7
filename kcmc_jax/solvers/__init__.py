"""Ways to minimise the dual loss."""

from kcmc_jax.solvers.base import Solver
from kcmc_jax.solvers.lbfgs import LBFGS
from kcmc_jax.solvers.newton import Newton
from kcmc_jax.solvers.proximal import ProximalGradient
from kcmc_jax.solvers.stochastic import Stochastic

__all__ = ["LBFGS", "Newton", "ProximalGradient", "Solver", "Stochastic"]
