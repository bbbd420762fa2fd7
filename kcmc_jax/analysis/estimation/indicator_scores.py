"""The scores of a bound on the chance of an event, which under a box has a closed form.

With weights from a to b, a chance F can be raised to the lesser of b·F and 1 − a·(1 − F), and
lowered to the greater of a·F and 1 − b·(1 − F). Each of those lines is a valid bound at every x,
and the fitted F only chooses between them. They are linear, so pseudo-values can stand in for F.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kcmc_jax.analysis.estimands import Functional
from kcmc_jax.analysis.estimation.dual_fit import limits_of
from kcmc_jax.intake import Data
from kcmc_jax.models import Model

# One line gives way to the other over this share of the way from their crossing to 0 or to 1, so
# that a bound stays continuous in the level.
_RAMP = 0.05


@dataclass(frozen=True)
class _Tilt:
    """How far a worst case moves an indicator: by a share of it, or by one of its complement."""

    of_event: Any
    of_rest: Any

    @classmethod
    def of(cls, low: Any, high: Any, raises: Any) -> Self:
        return cls(np.where(raises, high - 1, low - 1), np.where(raises, 1 - low, 1 - high))

    def __call__(self, chance: np.ndarray, values: np.ndarray) -> np.ndarray:
        total = self.of_event + self.of_rest
        crossing = self.of_rest / np.where(total == 0, 1, total)
        ramp = np.maximum(_RAMP * crossing * (1 - crossing), 1e-12)
        beyond = np.clip((chance - crossing) / ramp + 0.5, 0, 1)
        return self.of_event * values + beyond * (self.of_rest - total * values)


@dataclass(frozen=True, kw_only=True)
class _ArmPart:
    """A functional's part in one arm."""

    arm: int
    mass: np.ndarray  # π on every row
    rows: np.ndarray  # the positions of those that took the arm; the rest of the fields are theirs
    logging_prob: np.ndarray
    expected: _Tilt | None = None  # that of every row's fitted chance
    own: _Tilt | None = None
    hidden_share: Any = 1.0  # of a row's weight 1/p that the box can move: 1 − p under `Tan`
    correction: np.ndarray | None = None  # the functional's, on every row
    unseen_share: Any = 1.0  # the same as `hidden_share`, on every row


@dataclass(frozen=True)
class IndicatorScores:
    """The augmented scores of one functional, for the indicator of an event by any time."""

    parts: list[_ArmPart]

    @classmethod
    def of(
        cls,
        data: Data,
        functional: Functional,
        p: np.ndarray,
        model: Model | None,
        sign: int,
        unseen_share: Any = 1.0,
    ) -> Self:
        """Those of the lower bound (sign 1) or the upper under a box, or else of the estimate."""
        if model is not None:
            # The limits of the part of a weight that stands for other rows are those at p = 0.
            low, high = limits_of(model, np.zeros(len(p)))
            at_low, at_high = limits_of(model, p)
            hidden_share = (at_high - at_low) / np.where(high > low, high - low, 1)
        parts = []
        for arm in np.flatnonzero(functional.arms_used).tolist():
            mass = np.ascontiguousarray(functional.by_arm[:, arm])
            rows = np.flatnonzero(data.arm == arm)
            tilts: dict[str, Any] = {}
            if model is not None:
                raises = sign * mass < 0
                # A `Box` holds a row's limits for its own arm alone, so the others take the mean.
                tilts = {
                    "expected": _Tilt.of(low[rows].mean(), high[rows].mean(), _one_or_all(raises)),
                    "own": _Tilt.of(*(_one_or_all(x[rows]) for x in (low, high, raises))),
                    "hidden_share": hidden_share[rows],
                }
            if (correction := functional.correction) is not None:
                tilts["correction"] = correction[:, arm]
                tilts["unseen_share"] = np.broadcast_to(unseen_share, correction.shape)[:, arm]
            parts.append(_ArmPart(arm=arm, mass=mass, rows=rows, logging_prob=p[rows], **tilts))
        return cls(parts)

    def __call__(
        self, risk: np.ndarray, pseudo_values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores, and their factor of 1/p, from the fitted risks (K, n)."""
        scores = np.zeros(len(pseudo_values))
        residual = np.zeros(len(pseudo_values))
        for part in self.parts:
            rows = part.rows
            expected = chance = risk[part.arm]
            values = pseudo_values[rows]
            shift: Any = 0.0
            if part.expected is not None and part.own is not None:
                expected = chance + part.expected(chance, chance)
                shift = part.own(chance[rows], values)
            mass = part.mass[rows]
            surprise = values - expected[rows]
            scores += part.mass * expected
            if part.correction is not None:
                scores += part.correction * (chance + part.unseen_share * (expected - chance))
            scores[rows] += mass / part.logging_prob * (surprise + part.hidden_share * shift)
            residual[rows] = mass * (surprise + shift)
        return scores, residual


def _one_or_all(values: np.ndarray) -> Any:
    """One number for values that are all the same, which spares most of the work."""
    return values[0] if (values == values[0]).all() else values
