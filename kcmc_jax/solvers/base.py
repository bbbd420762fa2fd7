"""What `lower_bound` asks of a solver."""

import abc
from collections.abc import Callable

import equinox as eqx
from jax import lax

from kcmc_jax.models import Model
from kcmc_jax.problem import Problem, Solution
from kcmc_jax.program import Program


class Solver(eqx.Module):
    """A method for the program. Its settings are static fields, so that they key compiled code."""

    @abc.abstractmethod
    def _solve(self, program: Program) -> Solution:
        """Return the answer of `certificate.certify`. No derivative passes through this."""

    def _sweep(self, program_of: Callable[[Model], Program], models: Model) -> Solution:
        """Solve one problem under a batch of models, one after another."""
        return lax.map(lambda model: self._solve(program_of(model)), models)

    def _stages(self, problem: Problem, model: Model) -> list["Solver"]:
        """Return the solvers that an eager call tries in turn, compiling each only if needed."""
        return [self]

    @property
    def _why_no_derivative(self) -> str | None:
        """The reason that the envelope theorem does not hold at this solver's θ, if it does not."""
        return None


def check_tolerance(value: object, optional: bool = True) -> None:
    """Refuse a tolerance outside (0, 1). If it is `optional`, None stands for a default."""
    if not ((optional and value is None) or (isinstance(value, float) and 0 < value < 1)):
        raise ValueError(f"`tolerance` must lie strictly between 0 and 1. Got {value!r}.")
