"""What a report says of users' models."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kcmc_jax.intake import Data
from kcmc_jax.learners.users.class_weights import ClassWeights
from kcmc_jax.learners.users.inputs import describe_encoded, dose_of, is_raw, reads_treatment
from kcmc_jax.learners.users.inspection import (
    counts_columns,
    fitted_names,
    frozen_entry,
    is_frozen,
    knows_labels,
    may_give_labels,
    parts,
)
from kcmc_jax.learners.users.sample_weights import refusers
from kcmc_jax.support.estimators import unwrap
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.labels import plain_label, quote
from kcmc_jax.tables.sources import describe_source


def describe_fit(model: Any) -> str:
    return f"{describe_source(model)}, {'already fitted' if is_frozen(model) else 'out of fold'}"


def model_notes(data: Data, outcome_model: Any, transformers: Sequence[Any]) -> Iterator[str]:
    for argument, model in _models(data, outcome_model, transformers):
        if any(map(is_frozen, parts(unwrap(model)))):
            yield _frozen_note(argument, model, data)
        elif is_raw(model, data):
            yield f"{argument} was given the covariates as they are in the table."
        if argument == "outcome_model" and may_give_labels(model):
            yield (
                "outcome_model is or holds a classifier without predict_proba, whose predicted "
                "classes then stand in for means. One with probabilities is more precise."
            )
        if argument == "features" or is_frozen(model):
            continue
        if np.ptp(data.weight) and (names := refusers(unwrap(model))):
            is_whole = names == [type(unwrap(model)).__name__]
            fit = "its fit" if is_whole else f"the fit of {' or '.join(names)}"
            yield f"{argument} was fitted without sample_weight, which {fit} does not take."
        if not knows_labels(model):
            yield from dict.fromkeys(_class_weight_notes(argument, unwrap(model), data))


def model_warnings(data: Data, outcome_model: Any, transformers: Sequence[Any]) -> Iterator[Doubt]:
    """A position among the covariates is another column once the encoding has moved them."""
    in_place = np.array_equal(data.encoder.owners, np.arange(len(data.encoder.names)))
    for argument, model in _models(data, outcome_model, transformers):
        dose = None if argument == "propensity" else dose_of(data)
        if (dose is not None or not in_place) and counts_columns(model) and not is_raw(model, data):
            yield Doubt(
                "column_positions",
                f"{argument} refers to columns by position, but was given "
                f"{describe_encoded(data, dose)}, so it may have read the wrong ones. To give it "
                "the covariates as they are, pass RawColumns(model).",
            )


def _models(data: Data, outcome_model: Any, transformers: Sequence[Any]) -> list[tuple[str, Any]]:
    models = [("propensity", data.propensity_model), ("outcome_model", outcome_model)]
    models += [("features", transformer) for transformer in transformers]
    return [(argument, model) for argument, model in models if model is not None]


def _class_weight_notes(argument: str, model: Any, data: Data) -> Iterator[str]:
    """How the keys were read, wherever labels and codes differ."""
    if argument == "outcome_model":
        if any(set(weights) != {0, 1} for weights in ClassWeights(model, ()).given):
            yield (
                "The keys of outcome_model's class_weight were read as values of the outcome if "
                "all are such, and otherwise as codes, which count its sorted values from 0."
            )
        return
    if data.labels is None:
        return
    found = ClassWeights(model, data.labels)
    coding = ", ".join(f"{code} for {quote(arm)}" for code, arm in enumerate(data.labels))
    for weights in found.given:
        if found.means_the_same(weights):
            continue
        subject = (
            f"The keys of {argument}'s class_weight, {quote(list(map(plain_label, weights)))},"
        )
        if not found.is_by_label(weights):
            yield f"{subject} were read as the arms' codes, and not as their labels: {coding}."
        elif found.are_codes(weights):
            yield (
                f"{subject} were read as the arms' labels, although they could be their codes: "
                f"{coding}. To leave no doubt, give every arm a weight."
            )
        else:
            yield f"{subject} were read as the arms' labels."


def _frozen_note(argument: str, model: Any, data: Data) -> str:
    subject = argument if is_frozen(model) else f"Part of {argument}"
    note = f"{subject} was already fitted, and was given the covariates as they are in the table"
    if (entry := frozen_entry(model)) is not None and fitted_names(entry) is None:
        note += ", in their order, which must be that of its training array"
    if argument == "outcome_model" and is_frozen(model) and data.labels:
        same = not reads_treatment(model, data)
        note += ". It predicts the same outcome under every arm" if same else ", with each arm"
    return f"{note}. The intervals assume that it did not overfit these rows."
