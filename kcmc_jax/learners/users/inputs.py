"""The columns that a user's model is given: the encoded array, or the table's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kcmc_jax.intake import ContinuousData, Data
from kcmc_jax.learners.users import inspection
from kcmc_jax.tables.frames import as_array, as_frame, take_rows
from kcmc_jax.tables.labels import plain_label, quote

_MOST_LISTED = 12


@dataclass(frozen=True)
class ModelInputs:
    """One row of `values` for each row in use, and what they are in words."""

    values: Any
    description: str
    is_raw: bool

    def take(self, rows: np.ndarray) -> Any:
        return take_rows(self.values, rows)


def is_raw(model: Any, data: Data) -> bool:
    return inspection.wants_raw(model, [*data.encoder.names, data.treatment_name])


def depends_on_layout(model: Any, data: Data) -> bool:
    """Whether a model is seen to need each column under its name or in its place."""
    return is_raw(model, data) or inspection.counts_columns(model)


def inputs_for(model: Any, data: Data, treatment: np.ndarray | None = None) -> ModelInputs:
    """The covariates, after the `treatment` if one is given: a dose, or an arm's label."""
    if not is_raw(model, data):
        return ModelInputs(
            _encoded(data, treatment), describe_encoded(data, treatment), is_raw=False
        )
    columns: dict[Any, Any] = {} if treatment is None else {data.treatment_name: treatment}
    columns |= {
        data.table.key(name): take_rows(data.table.source(name), _rows(data, position))
        for position, name in enumerate(data.encoder.names)
    }
    fitted = inspection.frozen_entry(model)
    names = None if fitted is None else inspection.fitted_names(fitted)
    if names is not None:
        columns = _as_in_fitting(columns, names, fitted)
    pandas = inspection.needs_pandas(model)
    listed = _listing(list(map(quote, columns)))
    was_array = data.table.is_matrix(list(columns)) if fitted is None else names is None
    if was_array and not inspection.selects_by_type(model):
        return ModelInputs(
            as_array(columns), f"an array of the columns {listed}, as they are", True
        )
    return ModelInputs(
        as_frame(columns, pandas), f"a dataframe of the columns {listed}, as they are", True
    )


def reads_treatment(model: Any, data: Data) -> bool:
    """Whether a frozen model was fitted on the treatment's column."""
    if not inspection.is_frozen(model):
        return False
    names = inspection.fitted_names(inspection.frozen_entry(model)) or []
    return data.treatment_name in _matched(names, [data.treatment_name, *data.encoder.names])


def dose_of(data: Data) -> np.ndarray | None:
    """The treatment, if it is continuous and so among the outcome's predictors."""
    return data.action if isinstance(data, ContinuousData) else None


def describe_encoded(data: Data, dose: np.ndarray | None) -> str:
    sources = [] if dose is None else [f"1 for {data.treatment_name!r}"]
    sources += [f"{len(x.center)} for {quote(x.name)}" for x in data.encoder.covariates]
    return f"an array of standardised and one-hot encoded columns ({_listing(sources)})"


def _encoded(data: Data, dose: np.ndarray | None) -> np.ndarray:
    if dose is None or not isinstance(data, ContinuousData):
        return data.covariates
    return np.column_stack([data.standard_dose(dose), data.covariates])


def _rows(data: Data, position: int) -> np.ndarray:
    """The rows of the table to read a covariate from: for a hidden one, always its median's."""
    if position not in data.hidden:
        return data.table.rows
    column = data.table.column(data.encoder.covariates[position].source, "covariates")
    present = np.flatnonzero(~column.missing)
    median = present[np.argsort(column.values[present])[len(present) // 2]]
    return np.full(len(data), data.table.rows[median])


def _as_in_fitting(columns: dict[Any, Any], names: list[str], fitted: Any) -> dict[Any, Any]:
    """The columns that a fitted model knows, in its order, which not every library checks."""
    found = _matched(names, list(columns))
    if None not in found:
        return {name: columns[name] for name in found}
    if hasattr(fitted, "steps") or hasattr(fitted, "transformers"):
        return columns  # it may have been fitted on a wider table than it reads
    raise ValueError(
        f"The model {fitted!r} was fitted on the column {names[found.index(None)]!r}, which is not "
        "among the covariates. Add it to them, or pass the model's predictions."
    )


def _matched(names: list[str], columns: list[Any]) -> list[Any]:
    """For each name that a fitted model holds, the column that it stands for, or None.

    LightGBM keeps a name as text, with an underscore for each space.
    """
    rewritten = {str(plain_label(name)).replace(" ", "_"): name for name in columns}
    return [name if name in columns else rewritten.get(name) for name in names]


def _listing(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + (", ..." if len(items) > _MOST_LISTED else "")
