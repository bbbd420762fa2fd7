"""The shares of an analysis's time that its stages take, by which its progress is shown."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from kcmc_jax.analysis.data import Data
from kcmc_jax.analysis.estimation.scores import ESTIMATORS
from kcmc_jax.analysis.nuisance.fit import expected_fits
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.models import Model
from kcmc_jax.support.progress import Share, progress_shares

# Rough seconds on one core: a fixed part, a part for each row, and the most rows that count.
_FIT = (0.6, 3e-5, 200_000)
_FIT_ROW, _BASIS, _SIDE = 1e-6, (0.15, 2e-5, 16_384), (0.03, 2e-6, 65_536)
_SIDE_ROW, _DIVERGENCE = 3e-7, 4


@dataclass(frozen=True)
class Workload:
    nuisances: Share
    basis: Share
    solves: Share


@contextmanager
def workload(
    name: str, data: Data, model: Model, settings: Settings, repeats: int
) -> Iterator[Workload]:
    """Show one bar for the fits, the choice of a basis, and both sides at each open level."""

    def seconds(cost: tuple[float, float, int], each_row: float = 0.0) -> float:
        return cost[0] + cost[1] * min(len(data), cost[2]) + each_row * len(data)

    levels = [model] if model.level is None else map(model.with_level, np.atleast_1d(model.level))
    fits = expected_fits(data, ESTIMATORS[settings.estimator].doubly_robust)
    sides = 2 * sum(map(is_open, levels))
    side = repeats * seconds(_SIDE, _SIDE_ROW) * (1 if model.divergence is None else _DIVERGENCE)
    stages = [(fits * seconds(_FIT, _FIT_ROW), fits), (seconds(_BASIS), 1), (sides * side, sides)]
    with progress_shares(name, stages, settings.progress) as shares:
        yield Workload(*shares)


def is_open(model: Model) -> bool:
    """Whether a model at one level allows any confounding, and so needs a solve."""
    box, divergence = model.box, model.divergence
    return bool((box is None or box.level != 1) and (divergence is None or divergence.budget != 0))
