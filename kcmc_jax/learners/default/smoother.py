"""Pointwise intervals for a linear smoother of the scores, by the clustered sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kcmc_jax.inference.intervals import interval
from kcmc_jax.intake import SampleDesign
from kcmc_jax.learners.default.inputs import InputMap
from kcmc_jax.learners.default.terms import Term
from kcmc_jax.support.least_squares import weighted_gram

_MOST_LEVERAGE = 0.9
# Fewer effective units than this show too little of their own noise for any interval.
_FEWEST_INTERVAL_UNITS = 2.5


@dataclass(frozen=True, kw_only=True)
class Smoother:
    """A ridge regression of both bounds' scores. Each `root` R stands for a covariance RᵀR."""

    input_map: InputMap
    terms: Sequence[Term]
    whiten: np.ndarray
    coefficients: np.ndarray  # (2, D)
    error_roots: list[np.ndarray]  # of each bound's coefficients
    totals: list[np.ndarray]  # for each side of the policy, its rows' weights in the fit at a point
    weight_roots: list[np.ndarray]  # and their sums within clusters

    @classmethod
    def fit(
        cls,
        sample_design: SampleDesign,
        x: np.ndarray,
        input_map: InputMap,
        penalized: list[tuple[Term, float]],
        scores: np.ndarray,
        sides: list[np.ndarray],
    ) -> Self:
        values = input_map(x)
        terms, penalties = zip(*penalized, strict=True)
        design = np.hstack([term(values) for term in terms])
        penalty = np.diag(np.repeat(penalties, [term.width for term in terms]))
        sizes, axes = np.linalg.eigh(weighted_gram(design, sample_design.weight) + penalty)
        present = sizes > 1e-10 * sizes[-1]
        whiten = axes[:, present] / np.sqrt(sizes[present])
        design = design @ whiten
        weighted = design * sample_design.weight[:, None]

        def root(factor: np.ndarray) -> np.ndarray:
            sums = [sample_design.cluster_sums(factor * column) for column in weighted.T]
            return np.asarray(np.linalg.qr(np.column_stack(sums), mode="r"))

        coefficients = scores @ weighted
        leverage = np.minimum((design * weighted).sum(axis=1), _MOST_LEVERAGE)
        residuals = (scores - coefficients @ design.T) / (1 - leverage)  # HC3
        sides = sides or [np.ones(len(x), bool)]
        return cls(
            input_map=input_map,
            terms=terms,
            whiten=whiten,
            coefficients=coefficients,
            error_roots=list(map(root, residuals)),
            totals=[rows @ weighted for rows in sides],
            weight_roots=list(map(root, sides)),
        )

    def intervals(self, x: np.ndarray, confidence: float) -> tuple[np.ndarray, ...]:
        """At each row: the intervals' two outer ends, and the effective units that they rest on.

        Those are Kish's, among the clusters on the scarcer side of the policy. They set the degrees
        of freedom, and how far the clusters have pulled the fit toward themselves.
        """
        values = self.input_map(x)
        rows = np.hstack([term(values) for term in self.terms]) @ self.whiten

        def norms(root: np.ndarray) -> np.ndarray:
            return np.hypot.reduce(rows @ root.T, axis=1, initial=0)

        sides = zip(self.totals, self.weight_roots, strict=True)
        units = np.min([(rows @ total / (norms(root) + 1e-9)) ** 2 for total, root in sides], 0)
        enough = units >= _FEWEST_INTERVAL_UNITS
        freedom = np.maximum(units - 1, 1)
        lower, upper = (
            interval(rows @ beta, norms(root) * np.sqrt(1 + 1 / freedom), confidence, freedom)
            for beta, root in zip(self.coefficients, self.error_roots, strict=True)
        )
        return np.where(enough, lower[0], -np.inf), np.where(enough, upper[1], np.inf), units
