"""The checks that depend on the table alone, and so hold for every question about it."""

from kcmc_jax.analysis.sample import Sample
from kcmc_jax.analysis.screening.cell_means import cell_mean_doubts
from kcmc_jax.analysis.screening.choices import subgroup_doubts
from kcmc_jax.analysis.screening.codes import code_doubts
from kcmc_jax.analysis.screening.excerpt import Excerpt
from kcmc_jax.analysis.screening.heaps import heap_doubts
from kcmc_jax.analysis.screening.leaks import leak_doubts
from kcmc_jax.analysis.screening.neighbours import neighbour_doubts
from kcmc_jax.analysis.screening.repeats import filler_doubts, repeat_doubts
from kcmc_jax.support.memo import Memo
from kcmc_jax.support.warning import Doubt


def screened(sample: Sample, known: Memo[list[Doubt]] | None = None) -> Sample:
    """The sample with its table's doubts. Questions of one outcome and subgroup share `known`."""
    key = sample.data.table.rows, sample.data.labels
    return sample.warning(*(known or Memo()).get(key, lambda: table_doubts(sample)))


def table_doubts(sample: Sample) -> list[Doubt]:
    excerpt = Excerpt(sample)
    may_repeat = not sample.data.has_counts  # with counts, equal rows are known to be other people
    # Rows that were filled in tie every column to every other, which would mislead all the rest.
    if may_repeat and (fillers := list(filler_doubts(excerpt))):
        return [*fillers, *heap_doubts(excerpt)]
    leaks = list(leak_doubts(excerpt))
    repeats = []
    # Rows that share a covariate which knows the treatment share the treatment too.
    if may_repeat and not any(doubt.code == "treatment_leak" for doubt in leaks):
        repeats = list(repeat_doubts(excerpt)) or list(neighbour_doubts(excerpt))
    return [
        *heap_doubts(excerpt),
        *cell_mean_doubts(excerpt),
        *repeats,
        *leaks,
        *subgroup_doubts(excerpt),
        # Copies of a row share its noise, which would pass for an effect of each value.
        *([] if repeats else code_doubts(excerpt)),
    ]
