"""Which doses the data can speak for: those that every kind of row might have taken."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kcmc_jax.analysis.nuisance.density import Density
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.inference.intervals import effective_size
from kcmc_jax.intake import ContinuousData, Data
from kcmc_jax.intake.spikes import FEWEST_DOSES
from kcmc_jax.learners.local_polynomial import LocalFit, LocalPolynomial
from kcmc_jax.tables.table import Table

_DEFAULT_DOSES = 25
_DEFAULT_TAIL = 0.05
FEWEST_UNITS_A_DOSE = 20
# The least share of the nearby rows' effective size that the weights may leave.
_LEAST_EFFECTIVE_SHARE = 0.05
# The least share of all rows that the nearby ones must stand for.
_LEAST_COVERED = 0.8
# The most rows that may have a fitted density of under this share of the mean one.
_MOST_UNSUPPORTED = 0.1
_NO_CHANCE = 0.05
# A standardised mean difference counts beyond this size, and this many of its standard errors.
_MOST_DIFFERENCE = 0.25
_LEAST_SIGNIFICANCE = 4.0
# A stretch is empty if it has no rows within this share of the interquartile range.
_WIDEST_GAP = 0.15
# A group with this share of the rows has a limit, if so many of its rows were due beyond it.
_LEAST_GROUP = 0.02
_MOST_MISSED = 10
_OUTERMOST = 5
# The groups of a numeric covariate are its lowest and highest rows, in these shares.
_TAILS = np.array([0.1, 0.25])


@dataclass(frozen=True)
class DoseSupport:
    """Checks of the rows near a dose, under the smoother's weights."""

    sample: Sample
    smoother: LocalPolynomial
    density: Density | None

    @property
    def data(self) -> Data:
        return self.sample.data

    def is_sparse(self, dose: float) -> bool:
        """Whether the curve at this dose would rest on few rows, or on extrapolation."""
        near = self.smoother.kernel(dose) * self._used
        plain = near * self.data.weight
        weighted = near * self.smoother.weight
        return bool(
            local_units(self.data, self.smoother.at(dose)) < FEWEST_UNITS_A_DOSE
            or effective_size(weighted) < _LEAST_EFFECTIVE_SHARE * effective_size(plain)
            or self._is_in_gap(dose)
            or not self._common_range[0] <= dose <= self._common_range[1]
            or self._stands_for_few(plain, weighted)
            or self._is_unlikely_for_many(dose)
            or self._stays_unlike_the_rest(weighted)
        )

    def default_doses(self) -> np.ndarray:
        """Evenly spaced doses over the central 90%, less any ends that have little support."""
        seen = self.data.action[self._used]
        weight = self.data.weight[self._used]
        tails = [_DEFAULT_TAIL, 1 - _DEFAULT_TAIL]
        first, last = np.quantile(seen, tails, weights=weight, method="inverted_cdf")
        if first == last:
            first = seen.min()
            last = seen.max()
        doses = np.linspace(first, last, _DEFAULT_DOSES)
        low = next((dose for dose in doses if not self.is_sparse(dose)), last)
        high = next((dose for dose in doses[doses > low][::-1] if not self.is_sparse(dose)), low)
        if low < high:
            doses = np.linspace(low, high, _DEFAULT_DOSES)
        return doses[~np.isin(doses, self.data.action[~self.data.off_spike])]

    @cached_property
    def _used(self) -> np.ndarray:
        return self.sample.usable & self.sample.population.members

    @cached_property
    def _mass(self) -> np.ndarray:
        return (weight := self.data.weight * self.sample.population.weight) / weight.sum()

    @cached_property
    def _values_and_reach(self) -> tuple[np.ndarray, float]:
        seen = self.data.action[self._used]
        values = np.unique(seen)
        quartiles = np.quantile(seen, [0.25, 0.75])
        return values, max(_WIDEST_GAP * np.ptp(quartiles), float(np.median(np.diff(values))))

    @cached_property
    def _centred(self) -> np.ndarray:
        return self.data.covariates - self._mass @ self.data.covariates

    @cached_property
    def _spread(self) -> np.ndarray:
        return np.sqrt(self._mass @ self._centred**2) + 1e-9

    @cached_property
    def _common_range(self) -> tuple[float, float]:
        low, high = dose_limits(self.data, self._used)
        return low.max(), high.min()

    def _is_in_gap(self, dose: float) -> bool:
        values, reach = self._values_and_reach
        low, high = self.smoother.gaps.T
        return np.abs(values - dose).min() > reach or bool(((low < dose) & (dose < high)).any())

    def _stands_for_few(self, plain: np.ndarray, weighted: np.ndarray) -> bool:
        """The ratios p(T)/p(T | X) average to the share of the rows that could take the dose."""
        data = self.data
        expected = data.mean(self.sample.population.members) / data.mean(self._used)
        shortfall = (_LEAST_COVERED * expected * plain - weighted) / data.weight
        return data.mean(shortfall) > 2 * data.design.standard_error(shortfall)

    def _is_unlikely_for_many(self, dose: float) -> bool:
        if self.density is None:
            return False
        chance = self.density(np.full((1, 1), dose))[:, 0]
        return self._mass @ (chance <= _NO_CHANCE * (self._mass @ chance)) > _MOST_UNSUPPORTED

    def _stays_unlike_the_rest(self, weighted: np.ndarray) -> bool:
        """This needs no model, and so finds what a smooth density blurs."""
        share = weighted / weighted.sum()
        difference = share @ self._centred
        if not (large := np.abs(difference) > _MOST_DIFFERENCE * self._spread).any():
            return False
        terms = share[:, None] * (self._centred[:, large] - difference[large])
        seen = [np.linalg.norm(self.data.design.cluster_sums(column)) for column in terms.T]
        error = np.maximum(seen, self._spread[large] * np.linalg.norm(share))
        return bool((np.abs(difference[large]) > _LEAST_SIGNIFICANCE * error).any())


def dose_limits(data: Data, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's least and greatest dose, where the `used` rows show a hard limit on its kind."""
    seen = data.action[used]
    low = np.full(len(data), -np.inf)
    high = np.full(len(data), np.inf)
    for column in data.covariates.T:
        for group in _groups(column, used):
            if (members := group[used]).mean() >= _LEAST_GROUP:
                np.maximum(low, -_limit(-seen, members), out=low, where=group)
                np.minimum(high, _limit(seen, members), out=high, where=group)
    return low, high


def _groups(column: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """The two sides of an indicator, or the tails of a number."""
    if ((column == column.min()) | (column == column.max())).all():
        return [column == column[0], column != column[0]]
    lowest, highest = np.quantile(column[used], [_TAILS, 1 - _TAILS])
    return [column <= cut for cut in lowest] + [column >= cut for cut in highest]


def _limit(doses: np.ndarray, members: np.ndarray) -> float:
    """The members' highest dose, if they stop there abruptly while the other rows go on."""
    count = min(_OUTERMOST, members.sum())
    outermost = np.partition(doses[members], -count)[-count:]
    # A tail that thins out gradually may well go as far again as its last rows spread.
    due = members.mean() * np.sum(doses > outermost.max() + np.ptp(outermost))
    return outermost.max() if due > _MOST_MISSED else np.inf


def local_units(data: Data, fit: LocalFit) -> float:
    """Kish's effective number of independent rows or clusters in a local fit."""
    return effective_size(data.design.cluster_sums(fit.weights))


def check_doses(sample: Sample, doses: Any) -> np.ndarray | None:
    """Refuse what is no list of doses, and any dose that the data say nothing of."""
    data = sample.data
    assert isinstance(data, ContinuousData)
    seen = data.action[sample.usable & sample.population.members]
    if (values := len(np.unique(seen))) < FEWEST_DOSES:
        raise ValueError(f"The subgroup has only {values} dose(s), too few for a curve.")
    if doses is None:
        return None
    listed = doses if np.ndim(doses) else [doses]
    if np.ndim(listed) != 1 or not len(listed):
        raise ValueError(f"doses must be a list of finite numbers, not {doses!r:.60}.")
    # They are read as the treatment was, so that dates and durations have its unit.
    found = Table({"doses": listed}).numbers("doses", "doses").copy()
    if (at_spike := np.isin(found, data.spikes)).any():
        raise ValueError(
            f"doses holds {found[at_spike][0]:g}, which is a spike of {data.treatment_name!r}, and "
            "no part of the curve. Leave it out, and use analyze to compare it as an arm."
        )
    if (outside := (found < seen.min()) | (found > seen.max())).any():
        apart = ", apart from a spike" if data.spikes else ""
        raise ValueError(
            f"doses holds {found[outside][0]:g}, which is outside the data: "
            f"{data.treatment_name!r} runs from {seen.min():g} to {seen.max():g}{apart}."
        )
    return found
