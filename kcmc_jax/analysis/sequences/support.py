"""How far the logs bear a policy out, period by period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kcmc_jax.analysis.sequences.recursions import Terms
from kcmc_jax.analysis.sequences.steps import Step
from kcmc_jax.analysis.sequences.weights import Path
from kcmc_jax.intake import SampleDesign

# Fewer rows than this can lie below the least likely of those who took an action by chance alone.
_FEWEST_UNMATCHED = 25


@dataclass(frozen=True, kw_only=True, eq=False)
class Support:
    """One policy in a population, with one entry for each period."""

    units: np.ndarray
    lost: np.ndarray
    followers: np.ndarray
    effective_size: np.ndarray
    overlap: np.ndarray
    unsupported: np.ndarray  # the share of the population that needs an action which nobody took
    unfollowed: np.ndarray  # the same for those of a kind that was always lost

    @classmethod
    def of(cls, paths: Sequence[Path], design: SampleDesign) -> Self:
        path = paths[0]
        members = path.start > 0
        follows = members.copy()
        rows = []
        for k, (step, arrival) in enumerate(zip(path.steps, path.arrivals(), strict=True)):
            period = step.period
            present = members[period.units]
            chances = np.mean([each.steps[k].period.chances for each in paths], axis=0)
            reached = (arrival > 0)[:, None] & (step.policy > 0)
            mass = (
                np.maximum(arrival, 0) * design.weight[period.units] / (design.weight @ path.start)
            )
            follows[period.units] &= step.chosen > 0
            is_known = period.follow_up.weight > 0
            rows.append(
                {
                    "units": present.sum(),
                    "lost": (present & ~is_known).sum(),
                    "followers": follows.sum(),
                    "overlap": chances[reached].min() if reached.any() else np.nan,
                    "unsupported": sum(_unsupported(step, chances, mass)),
                    "unfollowed": _unmatched(period.follow_up.chance, is_known, mass * step.ratio),
                }
            )
            follows[period.units] &= is_known
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return cls(effective_size=effective_sizes(paths, design), **columns)


def effective_sizes(
    paths: Sequence[Path], design: SampleDesign, terms: Sequence[Terms] | None = None
) -> np.ndarray:
    """Kish's effective number of units after each period, under any worst case of the `terms`."""
    each = [path.weights(None if terms is None else terms[k]) for k, path in enumerate(paths)]
    means = (np.abs(np.mean(weights, axis=0)) for weights in zip(*each, strict=True))
    return np.array([design.effective_units(x) if x.any() else 0.0 for x in means])


def _unsupported(step: Step, chances: np.ndarray, mass: np.ndarray) -> Iterator[float]:
    if not step.is_logged:
        for arm in step.needed:
            yield _unmatched(chances[:, arm], step.period.arm == arm, mass * step.policy[:, arm])


def _unmatched(chance: np.ndarray, happened: np.ndarray, mass: np.ndarray) -> float:
    """The mass on the rows whose chance is less than that of any row where the thing happened."""
    if not happened.any():
        return float(mass.sum())
    below = chance < chance[happened].min()
    return float(mass[below].sum()) if below.sum() >= _FEWEST_UNMATCHED else 0.0
