"""What every result shares: its fields by level, its dataframes, and its two printed forms."""

import abc
import copy
from typing import Any

import numpy as np
from jaxtyping import Float

from kcmc_jax.analysis.reporting.layout import Layout, as_html, as_text

ByLevel = Float[np.ndarray, " levels"]
BY_LEVEL = ("lower", "upper", "lower_ci", "upper_ci", "lower_se", "upper_se")


class Tabular(abc.ABC):
    """A result that is a table with one row for each level, and for each of whatever indexes it."""

    @abc.abstractmethod
    def _columns(self) -> dict[str, Any]: ...

    def to_pandas(self) -> Any:
        """Return the numbers as a pandas dataframe, with a row for each level of each result."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def to_polars(self) -> Any:
        """Return the same table as a Polars dataframe."""
        import polars as pl

        return pl.DataFrame(self._columns())


class Printed(abc.ABC):
    """A result that shows as text in a console, and as HTML in a notebook."""

    @abc.abstractmethod
    def _layout(self) -> Layout: ...

    def __repr__(self) -> str:
        return as_text(self._layout())

    def _repr_html_(self) -> str:
        return as_html(self._layout())


def json_numbers(values: Any) -> Any:
    """A number, or an array as nested lists, with None for what is not finite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def json_record(result: Any) -> dict[str, Any]:
    """A result's warnings, notes and settings as plain JSON."""
    return {
        "warnings": [str(doubt) for doubt in result.warnings],
        "warning_codes": [doubt.code for doubt in result.warnings],
        "notes": list(result.notes),
        "settings": copy.deepcopy(result.settings),
    }
