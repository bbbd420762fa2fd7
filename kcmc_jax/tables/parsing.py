"""Text that stands for numbers, booleans or dates, and labels that are nearly the same."""

import datetime as dt
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kcmc_jax.tables.columns import Column, Kind, Label, in_days

# Only among numbers, booleans or dates: among words, "None" or "NA" may well be a category.
_NO_VALUE = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"} | set(
    "-–—.?"
)
_TRUTH = {"true": True, "false": False}
_QUANTITY = re.compile(
    r"(?P<sign>[+-]?)(?P<before>[$€£¥]?) ?"
    r"(?P<digits>[+-]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:e[+-]?\d+)?|[+-]?inf(?:inity)?)"
    r"(?P<after> ?[%$€£¥]| [a-zµμ°/]+|)"
)
_YEAR_FIRST = re.compile(r"^(\d{4})[-/.](\d\d)[-/.](\d\d)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}(?!\d)"
    rf"|\d{{1,2}}[-. ]+{_MONTH}[-., ]+\d|{_MONTH}\.? \d+,? \d"
)
# Bands such as "18-24" are few. More labels than this that open with a digit are measurements.
_MOST_BANDS = 25


def tidy(text: str) -> str:
    """Text without the differences that the eye cannot see."""
    visible = re.sub("[\u200b-\u200d\u2060\ufeff]", "", unicodedata.normalize("NFKC", text))
    return " ".join(visible.split())


def refuse_twins(name: str, labels: Iterable[Label], match_case: bool = False) -> None:
    """Refuse labels alike but for spaces, Unicode form, a final stop or (by default) case."""
    groups = defaultdict(list)
    for label in labels:
        key = tidy(str(label)).removesuffix(".")
        groups[key if match_case else key.casefold()].append(label)
    twins = [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
    if twins:
        raise ValueError(
            f"{name} has labels that differ only in case, spacing, encoding or a final stop: "
            f"{'; '.join(twins[:5])}. Give them one spelling if they are the same, or clearly "
            "different ones if not."
        )


def read_text(column: Column) -> Column:
    """Read text as the numbers, booleans or dates that it spells; leave words as they are.

    Text that is neither plainly one nor the other is refused.
    """
    if column.kind != "text":
        return column
    words = [tidy(str(label)).casefold().replace("−", "-") for label in column.labels]
    spelled = {w: str(x) for w, x in zip(words, column.labels, strict=True) if w not in _NO_VALUE}
    found = _as_booleans(spelled) or _as_dates(column.name, spelled)
    found = found or _as_numbers(column.name, spelled)
    if found is None:
        return column
    kind, values, reading = found
    absent = np.array([word in _NO_VALUE for word in words])
    if absent.any():
        reading += f", with {column.labels[absent.argmax()]!r} as a missing value"
    by_label = np.array([values.get(word, False) for word in words])
    return Column(
        column.name,
        kind,
        by_label[column.values],
        column.missing | absent[column.values],
        reading=f"text read as {reading}",
    )


def read_labels(column: Column) -> Column:
    """Read labels as numbers or booleans if all of them are, and otherwise as they stand."""
    if not column.coded:
        return column
    if all(isinstance(label, str) for label in column.labels):
        plain = (re.fullmatch(r"[-+−]?[\d.,]+", word) or word in _TRUTH for word in _words(column))
        return read_text(replace(column, kind="text")) if all(plain) else column
    return column


def _words(column: Column) -> list[str]:
    words = (tidy(str(label)).casefold() for label in column.labels)
    return [word for word in words if word not in _NO_VALUE]


# The kind of the values, the value of each word, and the reading in words.
_Parsed = tuple[Kind, dict[str, float], str]


def _as_booleans(spelled: dict[str, str]) -> _Parsed | None:
    if spelled and spelled.keys() <= _TRUTH.keys():
        return "boolean", dict(_TRUTH), "booleans"
    return None


def _as_dates(name: str, spelled: dict[str, str]) -> _Parsed | None:
    if 2 * sum(bool(_DATE.match(word)) for word in spelled) <= len(spelled):
        return None
    days = {}
    for word, original in spelled.items():
        try:
            iso = _YEAR_FIRST.sub(r"\1-\2-\3", word.upper())
            days[word] = in_days(dt.datetime.fromisoformat(iso))
        except ValueError:
            fault = "is no date" if _YEAR_FIRST.match(word) else "is not written as YYYY-MM-DD"
            raise ValueError(
                f"{name} holds dates as text, and {original!r} {fault}. Convert the column to "
                "dates, or to a categorical type if its values are categories."
            ) from None
    return "date", days, "dates"


def _as_numbers(name: str, spelled: dict[str, str]) -> _Parsed | None:
    def refusal(word: str, why: str) -> ValueError:
        return ValueError(
            f"{name} holds numbers as text, and {spelled[word]!r} {why}. Convert the column to "
            "numbers, or to a categorical type if its values are categories."
        )

    parts = {word: match for word in spelled if (match := _QUANTITY.fullmatch(word))}
    units = {word: (match["before"] + match["after"]).strip() for word, match in parts.items()}
    worded = any(unit.isalpha() for unit in units.values())
    if len(spelled) <= _MOST_BANDS and worded and len(set(units.values())) > 1:
        return None  # "1 year", "2 years" and "6 months" are labels
    if len(parts) < len(spelled) or not parts:
        digit_first = sum(bool(re.match(r"\W{0,2}\d", word)) for word in spelled)
        bare = sum(not unit.isalpha() for unit in units.values())
        if 2 * bare > len(spelled) or digit_first > max(_MOST_BANDS, len(spelled) // 2):
            raise refusal(next(word for word in spelled if word not in parts), "is not a number")
        return None
    first, unit = next(iter(units.items()))
    for word, match in parts.items():
        if units[word] != unit:
            raise refusal(word, f"is in another unit than {spelled[first]!r}")
        if re.fullmatch(r"0\d+", match["digits"]):
            raise refusal(word, "has a leading zero, as a code or an ID has")

    signed = {word: match["sign"] + match["digits"] for word, match in parts.items()}
    point, comma = ({w: _number(s, mark) for w, s in signed.items()} for mark in ".,")
    failed = [[w for w, value in way.items() if np.isnan(value)] for way in (point, comma)]
    if all(failed):
        raise refusal(min(failed, key=len)[0], "is not written like the other numbers")
    if not any(failed) and (unclear := next((w for w in signed if "," in w), None)):
        raise refusal(unclear, "may have a decimal comma or a thousands separator")
    values, reading = (comma, "numbers with a decimal comma") if failed[0] else (point, "numbers")
    if unit == "%":
        return "number", {w: value / 100 for w, value in values.items()}, "percentages (1% is 0.01)"
    return "number", values, reading + (f" of {unit!r}" if unit else "")


def _number(digits: str, decimal_mark: str) -> float:
    """The value of `digits` under one convention, or NaN if it breaks that convention."""
    separators = "[' ,]" if decimal_mark == "." else "[' .]"
    grouped = rf"[1-9]\d{{0,2}}({separators}\d{{3}})+"
    if not re.fullmatch(rf"[+-]?(({grouped}|\d*)([{decimal_mark}]\d*)?(e.+)?|inf.*)", digits):
        return np.nan
    return float(re.sub(separators, "", digits).replace(",", "."))
