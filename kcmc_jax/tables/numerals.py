"""Numbers written as text, with a decimal point or comma, thousands separators and a unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from kcmc_jax.tables.labels import Label, quote, tidy, word_of
from kcmc_jax.tables.notation import DecimalMark, Notation

_QUANTITY = re.compile(
    r"(?P<sign>[+-]?)(?P<before>[$€£¥]?) ?"
    r"(?P<digits>[+-]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:e[+-]?\d+)?|[+-]?inf(?:inity)?)"
    r"(?P<after> ?[%$€£¥]| [a-zµμ°/]+|)"
)
_SEPARATORS: dict[DecimalMark, str] = {".": "[' ,]", ",": "[' .]"}
_DIGITS = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}(?P<gap>{gap})\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?"
        rf"|\d*([{mark}]\d*)?(e.+)?|inf.*)"
    )
    for mark, gap in _SEPARATORS.items()
}
# Bands such as "18-24" are few. More labels than this that open with a digit are measurements.
_MOST_BANDS = 25
# Fewer numbers than this lose little by being fitted as categories.
_FEWEST_AMOUNTS = 5


class Numeral(NamedTuple):
    """One label that has the form of a number."""

    unit: str
    digits: str  # empty if the label was a number already
    by_mark: dict[DecimalMark, float]  # its value under each decimal mark that fits it

    @property
    def ambiguous(self) -> bool:
        return len(set(self.by_mark.values())) > 1


Numerals = dict[Label, Numeral]


def find_numerals(name: str, labels: list[Label]) -> Numerals | None:
    """The labels as numerals, or None if they are categories. A mixture of the two is refused."""
    numerals = {label: found for label in labels if (found := _numeral(label))}
    units = [numeral.unit for numeral in numerals.values()]
    if len(labels) <= _MOST_BANDS and any(map(str.isalpha, units)) and len(set(units)) > 1:
        return None  # "1 year", "2 years" and "6 months" are labels
    if len(numerals) == len(labels):
        return numerals or None
    digit_first = sum(bool(re.match(r"\W{0,2}\d", word_of(label))) for label in labels)
    bare = sum(not unit.isalpha() for unit in units)
    if 2 * bare > len(labels) or digit_first > max(_MOST_BANDS, len(labels) // 2):
        return require_numerals(name, labels)
    return None


def require_numerals(name: str, labels: list[Label]) -> Numerals:
    """The labels as numerals, which all of them must be."""
    numerals = {}
    for label in labels:
        if (numeral := _numeral(label)) is None:
            raise _refusal(name, label, "is not a number")
        numerals[label] = numeral
    return numerals


def first_word(labels: list[Label]) -> Label:
    """The first label that is no number, or else the first."""
    return next((label for label in labels if _numeral(label) is None), labels[0])


def labels_among_numbers(name: str, labels: Sequence[Label]) -> str:
    """What to say of categories that are mostly numbers, as when a file labels only a top code."""
    words = [label for label in labels if _numeral(label) is None]
    numbers = len(labels) - len(words)
    if not words or numbers <= len(words) or numbers < _FEWEST_AMOUNTS:
        return ""
    listed = ", ".join(map(quote, words[:5])) + (", ..." if len(words) > 5 else "")
    return (
        f"The covariate {name} mixes {numbers:,} numbers with the label(s) {listed}, so each "
        "value is a category of its own and their order is not used. If they are amounts, replace "
        "each label by a number or a missing value, and convert the column to numbers. pandas "
        "reads a Stata or SPSS file without its labels under convert_categoricals=False."
    )


def infer_notation(name: str, numerals: Numerals) -> tuple[Notation, Label | None]:
    """The one notation that fits all numerals, and a label that leaves it in doubt, if any.

    Where every number is bare and has three decimals, as a program writes them, the point is
    taken for a decimal point, with that doubt. Any other column with two readings is refused.
    """
    first, unit = next((label, numeral.unit) for label, numeral in numerals.items())
    for label, numeral in numerals.items():
        if numeral.unit != unit:
            raise _refusal(name, label, f"is in another unit than {quote(first)}")
    marks = _fitting_marks(name, numerals)
    unclear = _first_ambiguous(numerals) if len(marks) > 1 else None
    if unclear is not None:
        written = (numeral.digits for numeral in numerals.values() if numeral.digits)
        if unit or not all("." in digits for digits in written):
            raise two_readings(name, unclear)
        marks = ["."]
    mark = marks[0] if len(marks) == 1 else None
    return Notation(from_text=True, unit=unit, decimal_mark=mark), unclear


def check_notation(name: str, numerals: Numerals, known: Notation) -> None:
    """Refuse new numerals in another unit, or with two readings that `known` does not settle."""
    for label, numeral in numerals.items():
        if numeral.unit != known.unit and (numeral.unit or known.unit == "%"):
            unit = f"were in {known.unit!r}" if known.unit else "had none"
            raise _refusal(name, label, f"is in another unit than the training rows, which {unit}")
    marks = _fitting_marks(name, numerals)
    for label, numeral in numerals.items():
        # Real numbers with decimals vouch for "1.234", but say nothing of "1,234".
        settled = known.decimal_mark in marks and (known.from_text or "," not in numeral.digits)
        confirmed = marks == [known.decimal_mark or "."]
        if numeral.ambiguous and not (settled or confirmed):
            raise two_readings(name, label)


def values_of(numerals: Numerals, notation: Notation) -> dict[Label, float]:
    """The value of each numeral, where 1% is 0.01."""
    mark, whole = notation.decimal_mark or ".", 100 if notation.unit == "%" else 1
    return {
        label: by_mark.get(mark, next(iter(by_mark.values()))) / whole
        for label, (_, _, by_mark) in numerals.items()
    }


def describe_numbers(notation: Notation) -> str:
    if notation.unit == "%":
        return "percentages (1% is 0.01)"
    comma = " with a decimal comma" if notation.decimal_mark == "," else ""
    return f"numbers{comma}" + (f" of {notation.unit!r}" if notation.unit else "")


def two_readings(name: str, label: Label) -> ValueError:
    mark = "comma" if "," in str(label) else "point"
    return _refusal(name, label, f"may have a decimal {mark} or a thousands separator")


def _numeral(label: Label) -> Numeral | None:
    if not isinstance(label, str):
        return Numeral("", "", dict.fromkeys(_DIGITS, float(label)))
    match = _QUANTITY.fullmatch(word_of(label))
    if match is None or match["after"] in (" am", " pm"):  # 12 am comes before 1 am
        return None
    digits, after = match["sign"] + match["digits"], match["after"]
    if after[-1:].isalpha():
        # Case is ignored, except where it tells mega from milli, or bytes from bits.
        after = " " + re.sub(r"(?!^M|B$).", lambda x: x[0].casefold(), tidy(label).split()[-1])
    by_mark = {
        mark: float(re.sub(_SEPARATORS[mark], "", digits).replace(",", "."))
        for mark, pattern in _DIGITS.items()
        if pattern.fullmatch(digits)
    }
    return Numeral((match["before"] + after).strip(), match["digits"], by_mark)


def _fitting_marks(name: str, numerals: Numerals) -> list[DecimalMark]:
    """The decimal marks under which every numeral can be read; there is at least one."""
    for label, numeral in numerals.items():
        if re.fullmatch(r"0\d+", numeral.digits):
            raise _refusal(name, label, "has a leading zero, as a code or an ID has")
    misfits = {
        mark: [label for label, numeral in numerals.items() if mark not in numeral.by_mark]
        for mark in _DIGITS
    }
    if all(misfits.values()):
        odd = min(misfits.values(), key=len)[0]
        raise _refusal(name, odd, "is not written like the other numbers")
    return [mark for mark, labels in misfits.items() if not labels]


def _first_ambiguous(numerals: Numerals) -> Label | None:
    return next((label for label, numeral in numerals.items() if numeral.ambiguous), None)


def _refusal(name: str, label: Label, why: str) -> ValueError:
    return ValueError(
        f"{name} holds numbers as text, and {quote(label)} {why}. Convert the column to "
        "numbers, or, if it is a covariate or a treatment with categories, to a categorical type."
    )
