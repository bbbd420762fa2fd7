"""Ways to minimise the dual loss."""

from kcmc_jax.solvers.base import Solver
from kcmc_jax.solvers.first_order.lbfgs import LBFGS
from kcmc_jax.solvers.first_order.proximal import ProximalGradient
from kcmc_jax.solvers.first_order.stochastic import Stochastic
from kcmc_jax.solvers.newton.solver import Newton

__all__ = ["LBFGS", "Newton", "ProximalGradient", "Solver", "Stochastic"]
