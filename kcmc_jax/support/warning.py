"""The warnings that put a result in doubt, and their codes."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Literal, Self

# Programs filter on these, so a code never changes its meaning. docs/report.md explains each.
Code = Literal[
    "arm_order",
    "beyond_subgroup",
    "cell_means",
    "codes_as_amounts",
    "coin_baseline",
    "column_positions",
    "cost_leak",
    "dose_spike",
    "extrapolation",
    "few_followers",
    "fragile_bound",
    "heavy_tail",
    "imbalance",
    "implausible_result",
    "large_basis",
    "level_per_row",
    "maximized_risk",
    "missing_code",
    "not_converged",
    "not_logged",
    "outcome_coding",
    "outcome_copy",
    "outcome_leak",
    "outcome_origin",
    "policy_leak",
    "poor_follow_up",
    "poor_overlap",
    "propensity_misfit",
    "repeated_rows",
    "short_history",
    "small_sample",
    "sparse_category",
    "subgroup_leak",
    "summed_state",
    "treatment_leak",
    "unbounded_weights",
    "unclear_number",
    "undefined_ratio",
    "unknown",
    "unlike_populations",
    "unreliable_optimism",
    "weak_fits",
    "wrong_probabilities",
]
# These are announced before the work starts, and so not issued again with its result.
_ANNOUNCED: tuple[Code, ...] = ("level_per_row",)


class Doubt(str):
    """The text of a warning, with a `code` that stays the same when the wording changes."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        doubt = super().__new__(cls, text)
        doubt.code = code
        return doubt

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))

    def followed_by(self, sentence: str) -> "Doubt":
        return Doubt(self.code, f"{self} {sentence}")


class AnalysisWarning(UserWarning):
    """A result may be biased, too precise or too wide. The message gives the cause and a remedy.

    Attributes:
        code: a name for the cause, such as "poor_overlap", which stays the same across releases.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=AnalysisWarning):
        ...     pass  # here a doubtful result would raise
    """

    @property
    def code(self) -> Code:
        message = self.args[0] if self.args else None
        return message.code if isinstance(message, Doubt) else "unknown"


def issue(doubts: Iterable[Doubt], stacklevel: int = 2) -> None:
    """Warn of each doubt. The level counts from the caller, as it does in `warnings.warn`."""
    for doubt in doubts:
        if doubt.code not in _ANNOUNCED:
            warnings.warn(doubt, AnalysisWarning, stacklevel=stacklevel + 1)


def announce(doubt: Doubt) -> None:
    """Warn now, from any depth, at the line that called the package."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("kcmc_jax."):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(doubt, AnalysisWarning, stacklevel=stacklevel)
