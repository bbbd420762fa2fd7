"""Kinds of row on which a needed arm is never taken, or the outcome never seen.

A shrunk fit gives such rows a modest chance, and no weight is large, since none of them is in the
arm. The result then rests on the outcome model alone. So each covariate is searched for a run of
values that lacks the arm, and is far longer than its neighbours would let chance make it.
Flags and categories are kinds already, so those that lack the arm are judged by their joint size.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import betaln

from kcmc_jax.analysis.estimands.functionals import arm_uses
from kcmc_jax.analysis.estimation.curve import Curve
from kcmc_jax.analysis.sample import Sample
from kcmc_jax.intake import Data, DiscreteData, SampleDesign
from kcmc_jax.tables.notation import number_label

_FALSE_ALARMS = 0.002  # over all the runs that are tested
_NEIGHBORS = 20  # the rows of the arm on each side of a run, which give its expected rate
# A run matters if an error of this many standard deviations on it is a standard error of the whole.
_LARGE_ERROR = 15.0
# Categories matter, with less evidence, if an error of this many is.
COMMON_ERROR = 2.0
_LEAST_SIGNIFICANCE = 3.5
_MOST_ROWS = 200_000
_PROBED_ROWS = 2_000
_MOST_NAMED = 3


@dataclass(frozen=True)
class _Run:
    """The values strictly between two of those that the arm has, or beyond them all."""

    low: float
    high: float
    window: tuple[float, float]  # the run with its neighbours
    evidence: float  # minus the log of the chance of a run this long, over the places tried


class Kind(NamedTuple):
    rows: np.ndarray  # a mask
    words: str

    def __str__(self) -> str:
        return f"the {self.rows.sum():,} rows {self.words}"


def unreached_kinds(curve: Curve) -> Iterator[str]:
    """In words, the first few such kinds that matter to the estimand."""
    if isinstance(curve.data, DiscreteData):
        yield from first_kinds(list(_kinds(curve)))


def unreached_by_arm(
    sample: Sample, design: SampleDesign, chances: np.ndarray | None
) -> Iterator[tuple[int, Kind]]:
    """Each arm's kinds that would matter to a policy which gave it to everyone.

    `design` is that of the folds, in which copies of a row form a cluster.
    """
    data = sample.data
    population = sample.population
    stakes = _stakes(sample, population.weight, np.ones((len(data), data.arm_count)), _LARGE_ERROR)
    for arm in range(data.arm_count):
        search = KindSearch(data, design, np.zeros(len(data), bool), data.arm_count)
        chance = None if chances is None else chances[:, arm]
        for kind in search.lacking(sample.seen_in(arm), population.members, stakes[:, arm], chance):
            yield arm, kind


def first_kinds(kinds: list[str]) -> Iterator[str]:
    yield from kinds[:_MOST_NAMED]
    if len(kinds) > _MOST_NAMED:
        yield f"{len(kinds) - _MOST_NAMED} more kinds of row are like these"


def stakes_of(curve: Curve, uses: np.ndarray, error: float) -> np.ndarray:
    """Each row's share in an estimand that `uses` each arm, in units of the least that matters.

    On that share, an `error` of so many standard deviations is a standard error of the whole.
    """
    return _stakes(curve.sample, curve.estimand._population(curve.sample), uses, error)


def _stakes(sample: Sample, population: np.ndarray, uses: np.ndarray, error: float) -> np.ndarray:
    data = sample.data
    read = np.count_nonzero(data.at_action(uses) * sample.outcome.observed)
    read = min(read, 4 * np.count_nonzero(population))  # a few treated rows limit an ATT
    if sample.population.correction is not None:  # a row of no overlap tells nothing of an ATO
        read = min(read, population.sum())
    unit = data.weight * (population > 0) / (data.weight @ population)
    return uses * (unit * error * np.sqrt(read) / 2)[:, None]


def _kinds(curve: Curve) -> Iterator[str]:
    sample = curve.sample
    data = sample.data
    observed = sample.outcome.observed
    uses = arm_uses(curve.functionals)
    # Where a fit gave a kind too fair a chance, the correction takes most of its weight back.
    net = (x.by_arm if x.correction is None else x.by_arm + x.correction for x in curve.functionals)
    stakes = stakes_of(curve, np.minimum(uses, np.sum(np.abs(list(net)), axis=0)), _LARGE_ERROR)
    arms = np.flatnonzero(uses.any(axis=0)).tolist()
    search = KindSearch.of(curve, len(arms))
    if sample.outcome.has_dropout:
        for kind in search.lacking(observed, uses.max(axis=1) > 0, stakes.max(axis=1), None):
            yield f"the outcome is never seen on {kind}"
    chances = curve.nuisances.weighting.fitted.by_arm
    for arm in arms:
        seen = sample.seen_in(arm)
        chance = None if chances is None else chances[:, arm]
        action = data.describe_arm(arm)
        if sample.outcome.has_dropout:
            action += " with an observed outcome"
        for kind in search.lacking(seen, uses[:, arm] > 0, stakes[:, arm], chance):
            yield f"none of {kind} has {action}"


@dataclass(frozen=True)
class KindSearch:
    """A search of the covariates that names no row twice."""

    data: Data
    design: SampleDesign
    named: np.ndarray  # the rows of the kinds that were found so far
    arm_count: int

    @classmethod
    def of(cls, curve: Curve, arm_count: int) -> Self:
        named = np.zeros(len(curve.data), bool)
        return cls(curve.data, curve.nuisances.splits.design, named, arm_count)

    def lacking(
        self, seen: np.ndarray, needed: np.ndarray, stakes: np.ndarray, chance: np.ndarray | None
    ) -> Iterator[Kind]:
        """Kinds of the `needed` rows of which none is `seen`, the clearest first."""
        data = self.data
        design = self.design
        rows = np.flatnonzero(needed)
        rows = rows[:: max(-(-len(rows) // _MOST_ROWS), 1)]
        if not seen[rows].any():
            return
        # The fitted chance finds kinds that several covariates make together.
        columns = [*data.covariates.T, *([] if chance is None else [chance])]
        least = np.log(max(len(columns), 1) * self.arm_count / _FALSE_ALARMS)
        found = [
            (column, run)
            for column, values in enumerate(columns)
            for run in _longest_runs(values[rows], seen[rows])
            if run.evidence > least and (values is not chance or run.low == -np.inf)
        ]
        found.sort(key=lambda pair: (columns[pair[0]] is chance, -pair[1].evidence))
        for column, run in found:
            values = columns[column]
            inside = needed & (run.low < values) & (values < run.high)
            if stakes @ (inside & ~self.named) < max(1, stakes @ inside / 2) or seen[inside].any():
                continue
            around = needed & (run.window[0] <= values) & (values <= run.window[1]) & ~inside
            if design.has_clusters and _among_clusters(design, inside, around, seen) < least:
                continue
            self.named[inside] = True
            yield Kind(inside, _condition(data, column, values, inside))
        yield from self._lacking_categories(seen, needed, stakes)

    def _lacking_categories(
        self, seen: np.ndarray, needed: np.ndarray, stakes: np.ndarray
    ) -> Iterator[Kind]:
        data = self.data
        rows = np.flatnonzero(needed)
        own = rows[seen[rows]]
        for columns in _categorical(data, own[:: -(-len(own) // _PROBED_ROWS)]):
            codes = _codes(data.covariates[rows[:, None], columns])
            is_empty = np.bincount(codes, seen[rows]) == 0
            if not is_empty[codes].any():
                continue
            # Small categories often lack an arm by chance, so only the excess over that counts.
            trials = _trials(self.design.cluster[rows], seen[rows])
            chance = (1 - np.average(seen[rows], weights=trials)) ** np.bincount(codes, trials)
            stake = np.bincount(codes, (stakes * ~self.named)[rows])
            noise = np.sqrt(stake**2 @ (chance * (1 - chance)))
            least = max(_LARGE_ERROR / COMMON_ERROR, _LEAST_SIGNIFICANCE * noise)
            if stake @ (is_empty - chance) < least:
                continue
            inside = np.zeros(len(data), bool)
            inside[rows] = is_empty[codes]
            self.named[inside] = True
            first, *others = np.unique(codes[is_empty[codes]]).tolist()
            if others or (first == len(columns) > 1):
                name = data.encoder.names[data.encoder.owners[columns[0]]]
                kind = f"in {1 + len(others)} of the categories of {name!r}"
            else:
                column = columns[first % len(columns)]
                kind = _condition(data, column, data.covariates[:, column], inside)
            yield Kind(inside, kind)


def _categorical(data: Data, probe: np.ndarray) -> Iterator[list[int]]:
    """The columns of each category or flag, unless the `probe` rows have all of its values."""
    owners = data.encoder.owners
    x = data.covariates[probe]
    for owner, covariate in enumerate(data.encoder.covariates):
        columns = np.flatnonzero(owners == owner).tolist()
        if covariate.categories is None:
            constant = (column for column in columns if not np.ptp(x[:, column]))
            yield from ([k] for k in constant if len(np.unique(data.covariates[:, k])) == 2)
        elif columns:
            count = len(covariate.categories) + covariate.has_gaps
            if len(np.unique(_codes(x[:, columns]))) < count:
                yield columns


def _codes(indicators: np.ndarray) -> np.ndarray:
    """The position of each row's indicator, and their number for a row that has none."""
    marks = indicators > 0
    return np.where(marks.any(axis=1), marks.argmax(axis=1), marks.shape[1])


def _trials(cluster: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """What each row adds to the chances to see an arm. A cluster that is treated whole has one."""
    sizes = np.bincount(cluster)[cluster]
    hits = np.bincount(cluster, seen)[cluster]
    is_whole = np.mean((hits == 0) | (hits == sizes)) > 0.8
    return 1 / sizes if is_whole else np.ones(len(cluster))


def _longest_runs(values: np.ndarray, seen: np.ndarray) -> Iterator[_Run]:
    """The run at each end, and the longest between."""
    every = np.sort(values)
    own = np.sort(values[seen])
    first = np.searchsorted(every, own, "left")
    last = np.searchsorted(every, own, "right")
    lengths = np.r_[first, len(every)] - np.r_[0, last]
    tried = {0: 2, len(own): 2}
    if len(own) > 1:
        tried[1 + int(lengths[1:-1].argmax())] = max(int(np.count_nonzero(np.diff(own))), 1)
    edges = np.r_[-np.inf, own, np.inf]
    for place, tries in tried.items():
        if (length := lengths[place]) <= 0:
            continue
        left = max(place - _NEIGHBORS, 0)
        right = min(place + _NEIGHBORS, len(own)) - 1
        start = first[left] if place > _NEIGHBORS else 0
        stop = last[right] if place + _NEIGHBORS < len(own) else len(every)
        hits = np.searchsorted(own, own[right], "right") - np.searchsorted(own, own[left], "left")
        evidence = _evidence(length, stop - start - length, hits) - np.log(tries)
        yield _Run(edges[place], edges[place + 1], (every[start], every[stop - 1]), evidence)


def _evidence(inside: int, around: int, hits: int) -> float:
    """Minus the log of the chance that all the hits fall around the run, at an even rate."""
    return float(betaln(around - hits + 1, hits) - betaln(around + inside - hits + 1, hits))


def _among_clusters(
    design: SampleDesign, inside: np.ndarray, around: np.ndarray, seen: np.ndarray
) -> float:
    """The same in clusters, if those are treated whole. Rows of a mixed one count for more."""
    hit = np.bincount(design.cluster[around & seen], minlength=design.cluster_count) > 0
    mixed = hit[design.cluster[around & ~seen]]
    if mixed.size and mixed.mean() > 0.5:
        return np.inf
    return _evidence(design.count_units(inside), design.count_units(around), int(hit.sum()))


def _condition(data: Data, column: int, values: np.ndarray, inside: np.ndarray) -> str:
    """The kind of row as the end of a phrase, in the user's own names and units."""
    low = values[inside].min()
    high = values[inside].max()
    owners = data.encoder.owners
    if column == len(owners):
        return f"whose fitted chance of it is at most {high:.2g}"
    covariate = data.encoder.covariates[owners[column]]
    position = column - int(np.searchsorted(owners, owners[column]))
    name = repr(covariate.name)
    if covariate.has_gaps and position == len(covariate.center) - 1:
        return f"where {name} is {'missing' if low > 0 else 'not missing'}"
    if covariate.categories is not None:
        return f"where {name} is {'' if low > 0 else 'not '}{covariate.categories[position]!r}"

    def shown(value: float) -> str:
        raw = value * covariate.scale[0] + covariate.center[0]
        # Undoing the standardisation leaves rounding errors of the size of the centre.
        raw = round(raw, 9 - int(np.log10(abs(covariate.center[0]) + covariate.scale[0])))
        label = number_label(raw + 0.0, covariate.notation)
        return f"{label:.6g}" if isinstance(label, float) else str(label)

    if low == high:
        return f"where {name} is {shown(low)}"
    return f"where {name} is from {shown(low)} to {shown(high)}"
