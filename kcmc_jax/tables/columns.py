"""One column of any dataframe or array library, in one form."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np

from kcmc_jax.tables.arrow import arrow_order, plain_arrow
from kcmc_jax.tables.labels import Label as Label
from kcmc_jax.tables.labels import plain_label as plain_label
from kcmc_jax.tables.markers import is_missing, without_markers
from kcmc_jax.tables.notation import Notation, Quantity

Kind = Literal["number", "boolean", "date", "text", "category"]

_DAY = dt.timedelta(days=1)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_TIMES: dict[Quantity, type] = {"date": dt.date, "duration": dt.timedelta, "time of day": dt.time}


@dataclass(frozen=True)
class Column:
    """Values with a mask of the missing ones. Text and categories are codes into `labels`."""

    name: str  # as messages call it
    kind: Kind
    values: np.ndarray
    missing: np.ndarray
    labels: tuple[Label, ...] = ()
    ordered: bool = False  # the user declared the order of `labels`
    notation: Notation = field(default_factory=Notation)
    reading: str = ""  # how text was turned into these values, for the report
    unclear: Label | None = None  # a label whose decimal point might be a thousands separator

    @property
    def coded(self) -> bool:
        return self.kind in ("text", "category")

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def distinct(self) -> tuple[list[Label], np.ndarray]:
        """The values that occur, and each row's position among them."""
        values, codes = np.unique(self.values, return_inverse=True)
        if self.coded:
            return [self.labels[code] for code in values], codes
        return [plain_label(value) for value in values], codes

    def as_text(self) -> "Column":
        """Text or categories as text, with only the labels that occur."""
        if self.missing.all():
            return replace(self, kind="text", values=np.zeros_like(self.values), labels=("",))
        codes = np.zeros_like(self.values)
        found, codes[~self.missing] = self.take(~self.missing).distinct()
        labels = tuple(label if isinstance(label, float) else str(label) for label in found)
        return replace(self, kind="text", values=codes, labels=labels)


def in_days(time: dt.date | dt.time | dt.timedelta) -> float:
    """Days since 1970 for a date, and the length in days of a duration or a time of day."""
    if isinstance(time, dt.timedelta):
        return time / _DAY
    if isinstance(time, dt.time):
        time = dt.datetime.combine(_EPOCH, time)
    elif not isinstance(time, dt.datetime):
        time = dt.datetime.combine(time, dt.time())
    return ((time if time.tzinfo else time.replace(tzinfo=dt.UTC)) - _EPOCH) / _DAY


def read_column(name: str, source: Any) -> Column:
    """Copy a series, an array or a list into a `Column`."""
    source = plain_arrow(source)
    series = nw.from_native(source, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_series(name, series)
    # NumPy would turn the NaN in a list of strings into the text "nan".
    try:
        array = np.array(source, dtype=object if isinstance(source, list | tuple) else None)
    except ValueError:
        raise _nested_error(name) from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one value a row, but has shape {array.shape}.")
    masked = np.zeros(len(array), bool)
    if np.ma.isMaskedArray(source):
        masked = np.ma.getmaskarray(source).ravel()
    if array.dtype.kind in "biuf":
        return _from_numbers(name, array, masked)
    if array.dtype.kind in "mM":
        return _from_numpy_times(name, array, masked)
    return _from_objects(name, array.tolist(), masked)


def _from_series(name: str, series: nw.Series) -> Column:
    null = series.is_null().to_numpy().astype(bool)
    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such types
        return _from_objects(name, series.to_list(), null)
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean:
        present = series.drop_nulls().to_numpy()
        values = np.zeros(len(null), bool if dtype == nw.Boolean else present.dtype)
        values[~null] = present
        return _from_numbers(name, values, null)
    if dtype not in (nw.Categorical, nw.Enum):
        return _from_objects(name, series.to_list(), null)
    # Every Polars Enum counts as ordered, whether or not its author meant an order.
    order = () if series.implementation.is_polars() else getattr(dtype, "categories", ())
    order = order or arrow_order(series.to_native())
    items, codes, missing = _factorize(name, series.to_list(), null, order)
    labels = tuple(plain_label(item) for item in items)
    return Column(name, "category", codes, missing, labels, ordered=bool(order))


def _from_numbers(name: str, values: np.ndarray, missing: np.ndarray) -> Column:
    kind: Kind = "boolean" if values.dtype == bool else "number"
    missing = missing | np.isnan(values)
    fractional = values.dtype.kind == "f" and (values != np.floor(values))[~missing].any()
    notation = Notation(decimal_mark="." if fractional else None)
    return Column(name, kind, values, missing, notation=notation)


def _from_numpy_times(name: str, times: np.ndarray, missing: np.ndarray) -> Column:
    since = times - np.zeros((), times.dtype)
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):  # NumPy will not divide these by a day
        since = since.astype("timedelta64[s]")
    days = since / np.timedelta64(1, "D")
    notation = Notation(quantity="date" if times.dtype.kind == "M" else "duration")
    return Column(name, "date", days, missing | np.isnan(days), notation=notation)


def _from_objects(name: str, objects: list[Any], null: np.ndarray) -> Column:
    items, codes, missing = _factorize(name, objects, null)

    def all_are(types: Any) -> bool:
        return all(isinstance(item, types) for item in items)

    if not items:
        return Column(name, "number", np.zeros(len(codes)), missing)
    if all_are(bool | np.bool_):
        return Column(name, "boolean", np.array(items, bool)[codes], missing)
    if all_are(np.timedelta64) or all_are(np.datetime64):
        return _from_numpy_times(name, np.array(items)[codes], missing)
    if all_are(Integral):
        # IDs too long for int64 stay Python's integers, since floats would merge them.
        exact = np.array(items, int if all(abs(item) < 2**63 for item in items) else object)
        return Column(name, "number", exact[codes], missing)
    if all_are(Real | Decimal):
        return _from_numbers(name, np.array(items, float)[codes], missing)
    for quantity, kind in _TIMES.items():
        if all_are(kind):
            days = np.array([in_days(item) for item in items])
            return Column(name, "date", days[codes], missing, notation=Notation(quantity=quantity))
    return _from_text(name, items, codes, missing)


def _from_text(name: str, items: list[Any], codes: np.ndarray, missing: np.ndarray) -> Column:
    # A float among text stays a float: as text, 1.234 could be read as a thousand and more.
    found = [x if isinstance(x, float) else str(x) for x in map(plain_label, items)]
    # An array of strings would give every label the length of the longest.
    labels = sorted(dict.fromkeys(found), key=str)
    position = {label: code for code, label in enumerate(labels)}
    merged = np.array([position[label] for label in found])
    return Column(name, "text", merged[codes], missing, tuple(labels))


def _factorize(
    name: str, objects: list[Any], null: np.ndarray, first: Iterable[Any] = ()
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The distinct objects that are not missing, each row's code, and the missing rows."""
    seen = {item: code for code, item in enumerate(first)}
    try:
        codes = np.array([seen.setdefault(item, len(seen)) for item in objects], int)
    except TypeError:
        if (plain := without_markers(objects)) is objects:
            raise _nested_error(name) from None
        return _factorize(name, plain, null, first)
    present = np.array([not is_missing(item) for item in seen], bool)
    items = [item for item, keep in zip(seen, present, strict=True) if keep]
    if any(isinstance(item, complex) for item in items):
        raise ValueError(f"{name} holds complex numbers; it must hold real ones.")
    return items, np.maximum(np.cumsum(present) - 1, 0)[codes], null | ~present[codes]


def _nested_error(name: str) -> ValueError:
    return ValueError(f"{name} holds lists or other nested values; it must hold one value a row.")
