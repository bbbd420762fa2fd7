"""Ways to minimise the dual loss."""

from kcmc_jax.solvers.base import Solver
from kcmc_jax.solvers.newton import Newton

__all__ = ["Newton", "Solver"]
