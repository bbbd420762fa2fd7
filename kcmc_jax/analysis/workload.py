"""The shares of an analysis's time that its stages take, by which its progress is shown."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from kcmc_jax.analysis.estimation.scores import ESTIMATORS
from kcmc_jax.analysis.nuisance.fits import expected_fits
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.models import Model
from kcmc_jax.models.base import is_open
from kcmc_jax.support.progress import Share, progress_shares

_DIVERGENCE_FACTOR = 4  # the time of a solve under a divergence, over that under a box


@dataclass(frozen=True)
class _Cost:
    """Rough seconds on one core for a step that works on a sample of the rows, and then on all."""

    fixed: float
    each_sampled_row: float
    most_sampled: int
    each_row: float = 0.0

    def seconds(self, rows: int) -> float:
        sampled = min(rows, self.most_sampled)
        return self.fixed + self.each_sampled_row * sampled + self.each_row * rows


_FIT = _Cost(0.6, 3e-5, 200_000, 1e-6)
_BASIS = _Cost(0.15, 2e-5, 16_384)
_SIDE = _Cost(0.03, 2e-6, 65_536, 3e-7)


@dataclass(frozen=True)
class Workload:
    nuisances: Share
    basis: Share
    solves: Share


@contextmanager
def workload(
    name: str, sample: Sample, model: Model, settings: Settings, repeats: int, questions: int = 1
) -> Iterator[Workload]:
    """Show one bar for the fits, the choice of each basis, and both sides at each open level."""
    rows = len(sample)
    levels = [model] if model.level is None else map(model.with_level, np.atleast_1d(model.level))
    fits = expected_fits(sample, ESTIMATORS[settings.estimator].doubly_robust)
    sides = questions * 2 * sum(map(is_open, levels))
    side = repeats * _SIDE.seconds(rows)
    if model.divergence is not None:
        side *= _DIVERGENCE_FACTOR
    stages = [
        (fits * _FIT.seconds(rows), fits),
        (questions * _BASIS.seconds(rows), questions),
        (sides * side, sides),
    ]
    with progress_shares(name, stages, settings.progress) as shares:
        yield Workload(*shares)
