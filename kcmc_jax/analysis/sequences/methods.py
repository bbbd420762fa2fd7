"""The sentences of a paper's methods, for a sequence of decisions."""

from collections.abc import Iterator

from kcmc_jax.analysis.estimands import Logged
from kcmc_jax.analysis.estimands.effects import Effect
from kcmc_jax.analysis.reporting.paper import methods
from kcmc_jax.analysis.reporting.paper import references as works
from kcmc_jax.analysis.sequences.curve import SequenceCurve


def of_a_sequence(curve: SequenceCurve, record: methods.Record, rows_used: int) -> Iterator[str]:
    sample = curve.sample
    yield (
        f"We estimated {methods.estimand_words(curve)} with the decision made in each of "
        f"{len(curve.periods)} periods, from {len(sample):,} units, {methods.adjustment(record)}."
    )
    if isinstance(curve.estimand, Effect):
        yield "The comparison is of always giving the one treatment with always giving the other."
    yield from methods.missing_covariates(curve)
    total = "last outcome" if record["aggregate"] == "last" else "sum of outcomes over the periods"
    discount = f", discounted by {record['discount']:g} a period" if record["discount"] != 1 else ""
    yield f"The outcome was each unit's {total}{discount}."
    if left_out := sample.data.table.size - rows_used:
        yield f"Units with a missing value or no weight were left out whole ({left_out:,} rows)."
    if not sample.population.has_all_rows:
        yield f"The result refers to a subgroup of {sample.population.size:,} units."
    if rows_used < len(sample) * len(curve.periods) and record["ended"] != "False":
        yield "Units whose episode was over early added no further outcome."
    if isinstance(curve.estimand, Logged) and not sample.outcome.has_dropout:
        yield methods.OBSERVED
    else:
        yield from _estimator(curve, record)
    yield from methods.intervals(curve, record)
    yield methods.software(record)


def _estimator(curve: SequenceCurve, record: methods.Record) -> Iterator[str]:
    history = "the present covariates alone"
    if record["history"]:
        history = f"up to {record['history']} earlier period(s), the first, and running totals"
    yield (
        "Assuming no unmeasured confounding, we used sequential doubly robust regression "
        f"({works.SEQUENTIAL_REGRESSION}) on {history}, with {methods.cross_fitting(record)}."
    )
    given = record["logging_policy"] == "given"
    yield f"The treatment probabilities were {'supplied' if given else 'estimated in each period'}."
    if record["clip"] is not None:
        yield f"Those below {record['clip']:g} were raised to that."
    if curve.paths[0][0].states is not None:
        yield "The present covariates were assumed to be a Markov state."
    if curve.sample.outcome.has_dropout:
        yield "Loss to follow-up was weighted for, assuming that the recorded history explains it."
    yield from methods.sensitivity_model(curve, " in each period, given the history,")
    if curve.confounding == "lasting":
        yield f"The same confounders were allowed to act in every period ({works.LASTING})."
    else:
        yield f"The confounders were taken to arise afresh in each period ({works.MEMORYLESS})."
