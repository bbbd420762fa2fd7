"""What `lower_bound` asks of a solver."""

import abc
import numbers

import equinox as eqx

from kcmc_jax.problem import Solution, Theta
from kcmc_jax.program import Program


class Solver(eqx.Module):
    """A method for the program. Its settings are static fields, so that they key compiled code."""

    @abc.abstractmethod
    def solve(self, program: Program, start: Theta | None) -> Solution:
        """Return the answer of `certificate.certify`.

        The program's values are valid and carry no derivative. `start`, the θ of a nearby
        program, is a hint that may be ignored.
        """


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{argument}` must be a whole number of at least {least}. Got {value!r}.")


def check_tolerance(value: object) -> None:
    """Refuse a tolerance that is neither None nor between 0 and 1."""
    if value is not None and not (isinstance(value, float) and 0 < value < 1):
        raise ValueError(f"`tolerance` must lie strictly between 0 and 1. Got {value!r}.")
