"""The curves of several imputations as one, by Rubin's rules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.analysis.estimands.scales import LOG, Scale
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.estimation.ends import Bound
from kcmc_jax.analysis.estimation.sensitivity_curve import SensitivityCurve
from kcmc_jax.models import Model


@dataclass(frozen=True, kw_only=True)
class PooledCurve(SensitivityCurve):
    """Each end is pooled at whatever level is asked for. Its `sample` is the first imputation's."""

    parts: tuple[Curve, ...]

    @property
    def limits(self) -> tuple[float, float]:
        lows, highs = zip(*(part.limits for part in self.parts), strict=True)
        return min(lows), max(highs)

    @property
    def name(self) -> str:
        if len({part.name for part in self.parts}) == 1:
            return super().name
        sizes = [part.sample.size for part in self.parts]
        whom = "in a subgroup" if self.sample.population.trimmed is None else "left by trimming"
        return (
            f"{self.estimand._name(self.sample)}, among the {min(sizes):,} to {max(sizes):,} "
            f"{self.data.counted} {whom} in each imputation"
        )

    def at(self, level: float | None) -> Model:
        return self.parts[0].at(level)

    def errors(self, level: float | None, sign: int) -> np.ndarray:
        """The clusters' mean terms, and then one for each imputation."""
        count = len(self.parts)
        values = np.array([part.raw_bound(level, sign).value for part in self.parts])
        between = np.zeros(count)
        if np.isfinite(values).all():
            between = (values - values.mean()) * math.sqrt((1 + 1 / count) / (count - 1))
        return np.r_[np.mean([part.errors(level, sign) for part in self.parts], axis=0), between]

    def raw_bound(self, level: float | None, sign: int) -> Bound:
        return pool([part.raw_bound(level, sign) for part in self.parts], self.estimand._scale)

    def _estimate(self, level: float | None, sign: int) -> tuple[Bound, np.ndarray]:
        raise ValueError(
            "Pooled imputations have no influence function, since part of their variance lies "
            "between the tables. Analyse each table alone."
        )

    def _shortfall(self, model: Model | None, sign: int) -> float:
        return float(np.mean([part._shortfall(model, sign) for part in self._at_confidence]))

    @property
    def _at_confidence(self) -> list[Curve]:
        own = self.confidence
        return [x if x.confidence == own else replace(x, confidence=own) for x in self.parts]

    @property
    def _corrects_skewness(self) -> bool:
        return self.parts[0]._corrects_skewness


def pooled(curves: Sequence[Curve]) -> SensitivityCurve:
    """The curve of one question over all the tables, of which there may be just one."""
    first = curves[0]
    if len(curves) == 1:
        return first
    shared = ("sample", "estimand", "model", "confidence", "n_jobs")
    return PooledCurve(parts=tuple(curves), **{name: getattr(first, name) for name in shared})


def parts_of(curve: SensitivityCurve) -> tuple[Curve, ...]:
    """The curve of one decision on each table; none for a sequence."""
    if isinstance(curve, PooledCurve):
        return curve.parts
    return (curve,) if isinstance(curve, Curve) else ()


def pool(bounds: Sequence[Bound], scale: Scale) -> Bound:
    """Rubin's mean and variance, with the degrees of freedom of Barnard and Rubin (1999)."""
    count = len(bounds)
    each = Bound.along(bounds, next((x.failure for x in bounds if x.failure), None))
    values = each.value
    errors = each.standard_error
    if scale is LOG:
        if values.min() == 0 or values.max() == math.inf:
            edge = int(values.argmax() if values.max() == math.inf else values.argmin())
            return replace(bounds[edge], failure=each.failure)
        errors = errors / values
        values = np.log(values)
    within = math.hypot(*errors) / math.sqrt(count)
    between = math.hypot(*(values - values.mean())) * math.sqrt((1 + 1 / count) / (count - 1))
    error = math.hypot(within, between)
    missing = (between / error) ** 2 if 0 < error < math.inf else 0.0  # share of the information
    complete = float(each.freedom.mean())
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    freedom = observed / (1 + observed * missing**2 / (count - 1)) if observed else count - 1
    value = math.exp(values.mean()) if scale is LOG else float(values.mean())
    return Bound(
        value=value,
        standard_error=error * value if scale is LOG else error,
        freedom=max(freedom, 1.0),
        skewness=float(each.skewness.mean()) * (1 - missing) ** 1.5,
        optimism=float(each.optimism.mean()),
        top_share=max(bound.top_share for bound in bounds),
        failure=each.failure,
    )
