"""Kinds of row that never take an arm, as under a contraindication.

The data say nothing of that arm there, though the outcome model still predicts it. So learning
takes its outcome to be as bad as any that was seen.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kcmc_jax.analysis.reporting.unreached import first_kinds, unreached_by_arm
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import SampleDesign


@dataclass(frozen=True)
class Unreached:
    cells: np.ndarray  # (n, K) true where a row is of a kind that never takes the arm
    notes: tuple[str, ...]

    @classmethod
    def among(cls, sample: Sample, design: SampleDesign, propensity: np.ndarray | None) -> Self:
        data = sample.data
        cells = np.zeros((len(data), data.arm_count), bool)
        kinds = []
        for arm, kind in unreached_by_arm(sample, design, propensity) if data.labels else ():
            cells[kind.rows, arm] = True
            kinds.append(f"none of {kind} has {data.describe_arm(arm)}")
        note = (
            f"In training, {'; '.join(first_kinds(kinds))}. Learning took the outcome of such an "
            "arm there to be the worst that was seen."
        )
        return cls(cells, (note,) if kinds else ())
