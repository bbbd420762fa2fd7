"""Dates written as text. The order of day and month is never guessed, and nor is a century."""

import datetime as dt
import re
from contextlib import suppress

from kcmc_jax.tables.columns import in_days
from kcmc_jax.tables.labels import Label, quote, word_of
from kcmc_jax.tables.notation import Notation

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH = rf"(?:{'|'.join(month[:3] for month in _MONTHS)})[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)(?!\d)"
_FORMS = [
    re.compile(_WEEKDAY + form)
    for form in (
        r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)(?!\d)",
        rf"(?P<day>\d\d?)(?P<gap>[-/.]) ?(?P<either>\d\d?)(?P=gap) ?{_YEAR}",
        rf"{_DAY}[-/. ]*(?P<month>{_MONTH})[-/., ]*{_YEAR}",
        rf"(?P<month>{_MONTH})[-/. ]+{_DAY}[-/., ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/. ](?P<month>{_MONTH})[-/. ]{_DAY}(?!\d)",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d([t ][\d:.+z-]+)?")
_THREE_NUMBERS = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?!\d)")
_CLOCK = re.compile(
    r",? (?P<hour>\d\d?)(?P<rest>(?::\d\d){1,2}(?:\.\d+)?) ?(?P<half>[ap]m)?"
    r" ?(?:utc|gmt|z)?(?P<offset>[+-]\d\d:?\d\d)?"
)

# A date's days since 1970, with the day first (True) and with the month first, where each exists.
_Readings = dict[bool, float]


def look_like_dates(labels: list[Label]) -> bool:
    words = map(word_of, labels)
    return 2 * sum(bool(_THREE_NUMBERS.match(word) or _match(word)) for word in words) > len(labels)


def read_dates(
    name: str, labels: list[Label], known: Notation | None = None
) -> tuple[dict[Label, float], Notation]:
    """Each date in days since 1970, and their notation.

    The labels settle the order of day and month among themselves. Those of new rows must not, so
    there only the `known` notation does.
    """
    readings = {label: _readings(name, label) for label in labels}
    misfits = {
        order: [label for label, days in readings.items() if order not in days]
        for order in (True, False)
    }
    if all(misfits.values()):
        odd = min(misfits.values(), key=len)[0]
        raise _refusal(name, odd, "has its day and month in another order than the other dates")
    orders = [order for order, odd in misfits.items() if not odd]
    day_first = orders[0] if len(orders) == 1 else None
    if known is not None:
        day_first = known.day_first if known.day_first in orders else None
    if day_first is None:
        for label, days in readings.items():
            if len(set(days.values())) > 1:
                why = "is not written as YYYY-MM-DD, and may have its day or its month first"
                unsettled = "" if known is None else ", which the training rows do not settle"
                raise _refusal(name, label, why + unsettled)
    order = orders[0] if day_first is None else day_first
    notation = Notation(quantity="date", from_text=True, day_first=day_first)
    return {label: days[order] for label, days in readings.items()}, notation


def describe_dates(notation: Notation) -> str:
    if notation.day_first is None:
        return "dates"
    return f"dates with the {'day' if notation.day_first else 'month'} first"


def _match(word: str) -> re.Match[str] | None:
    for form in _FORMS:
        if match := form.match(word):
            return match
    return None


def _readings(name: str, label: Label) -> _Readings:
    word, readings = word_of(label), {}
    if _ISO.fullmatch(word):  # the usual case, at a fraction of the cost
        with suppress(ValueError):
            return dict.fromkeys((True, False), in_days(dt.datetime.fromisoformat(word.upper())))
    if (match := _match(word)) is None:
        raise _refusal(name, label, "is no date")
    if len(match["year"]) < 4:
        raise _refusal(name, label, "has a year of two digits, which may lie in any century")
    for day_first in (True, False):
        day, month = match["day"], match.groupdict().get("month")
        if month is None:
            day, month = (day, match["either"]) if day_first else (match["either"], day)
        with suppress(ValueError):
            date = dt.date(int(match["year"]), _month_number(month), int(day))
            moment = dt.datetime.fromisoformat(f"{date}{_iso_time(word[match.end() :])}")
            readings[day_first] = in_days(moment)
    if not readings:
        raise _refusal(name, label, "is no date")
    return readings


def _month_number(month: str) -> int:
    """From 1 to 12, or 0 for a word that only starts like a month."""
    if month.isdigit():
        return int(month)
    return next((k for k, name in enumerate(_MONTHS, 1) if name.startswith(month)), 0)


def _iso_time(text: str) -> str:
    """What follows a date, as ISO 8601 writes it."""
    if (clock := _CLOCK.fullmatch(text)) is None:
        # `fromisoformat` takes any character before the time, and would read "/05" as 5 o'clock.
        if text[:1] not in ("", " ", "t", "_"):
            raise ValueError(text)
        return text.upper()
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    return f"T{hour:02d}{clock['rest']}{clock['offset'] or ''}"


def _refusal(name: str, label: Label, why: str) -> ValueError:
    return ValueError(
        f"{name} holds dates as text, and {quote(label)} {why}. Convert the column to dates, or "
        "to a categorical type if its values are categories."
    )
