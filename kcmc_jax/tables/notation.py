"""How a column wrote its values, so that new rows can be read in the same way."""

import datetime as dt
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from kcmc_jax.tables.labels import Label, plain_label

Quantity = Literal["number", "date", "duration", "time of day"]
DecimalMark = Literal[".", ","]


@dataclass(frozen=True, kw_only=True)
class Notation:
    """What a column measures, and the conventions that it showed. None means that it did not."""

    quantity: Quantity = "number"
    from_text: bool = False
    unit: str = ""  # such as "€", "%" or "kg"
    decimal_mark: DecimalMark | None = None
    day_first: bool | None = None


@dataclass(frozen=True, repr=False)
class KnownColumn:
    """The name of a column that a learned policy reads, and how the training rows wrote it."""

    name: Label
    notation: Notation | None  # None in a saved policy of version 1
    optional: bool = False  # a table may lack it
    has_gaps: bool = False  # the policy knows what to do where it is missing
    categorical: bool = False

    def __repr__(self) -> str:
        return repr(self.name)


def round_numbers(low: float, high: float) -> Iterator[float]:
    """Numbers from `low` up to, but not including, `high`; those with the fewest digits first."""
    low = float(low)
    high = float(high)
    coarsest = -math.ceil(math.log10(max(abs(low), abs(high)))) - 1
    for digits in range(coarsest, coarsest + 18):
        for near in low / 2 + high / 2, 0.75 * low + 0.25 * high, low:
            if low <= (rounded := round(near, digits) + 0.0) < high:
                yield rounded
    yield low


def number_label(value: float, notation: Notation | None) -> Label:
    """A number as a label; a date, a duration or a time of day as it is written, to the second."""
    if notation is None or notation.quantity == "number":
        return plain_label(value)
    length = dt.timedelta(seconds=round(86_400 * value))
    if notation.quantity != "date":
        return str(length)
    return str(dt.datetime(1970, 1, 1) + length).removesuffix(" 00:00:00")
