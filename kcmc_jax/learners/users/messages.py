"""What a report says of users' models."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kcmc_jax.intake import Data
from kcmc_jax.learners.users.fitting import weighting
from kcmc_jax.learners.users.inputs import describe_encoded, dose_of, is_raw, reads_treatment
from kcmc_jax.learners.users.inspection import (
    counts_columns,
    fitted_names,
    frozen_entry,
    is_frozen,
    parts,
)
from kcmc_jax.support.estimators import unwrap
from kcmc_jax.support.warning import Doubt
from kcmc_jax.tables.sources import describe_source


def describe_fit(model: Any) -> str:
    return f"{describe_source(model)}, {'already fitted' if is_frozen(model) else 'out of fold'}"


def model_notes(data: Data, outcome_model: Any, transformers: Sequence[Any]) -> Iterator[str]:
    for argument, model in _models(data, outcome_model, transformers):
        if any(map(is_frozen, parts(unwrap(model)))):
            yield _frozen_note(argument, model, data)
        elif is_raw(model, data):
            yield f"{argument} was given the covariates as they are in the table."
        is_refitted = argument != "features" and not is_frozen(model)
        if is_refitted and np.ptp(data.weight) and not weighting(model, data.weight):
            yield f"{argument} was fitted without sample_weight, which its fit does not take."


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


def _frozen_note(argument: str, model: Any, data: Data) -> str:
    subject = argument if is_frozen(model) else f"Part of {argument}"
    note = f"{subject} was already fitted, and was given the covariates as they are in the table"
    if (entry := frozen_entry(model)) is not None and fitted_names(entry) is None:
        note += ", in their order, which must be that of its training array"
    if argument == "outcome_model" and is_frozen(model) and data.labels:
        same = not reads_treatment(model, data)
        note += ". It predicts the same outcome under every arm" if same else ", with each arm"
    return f"{note}. The intervals assume that it did not overfit these rows."
