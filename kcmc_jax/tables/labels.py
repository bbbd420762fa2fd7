"""Labels as people type them: what the eye cannot see, and labels that are nearly the same."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

Label = bool | int | float | str

_INVISIBLE = re.compile("[\u200b-\u200d\u2060\ufeff]")
# A terminal's colour codes, and control characters such as the NUL that pads a fixed-width field.
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f]")
_LONGEST_QUOTE = 80


def plain_label(value: Any) -> Label:
    """A label as a value that JSON can hold; a whole number is an `int`."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, np.floating):
        value = float(str(value))  # a float32 0.1 is the label 0.1
    if isinstance(value, Real | Decimal):
        number = float(value)
        return int(number) if number.is_integer() else number
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def quote(label: Any) -> str:
    """A label for a message, cut short if it is long."""
    text = repr(label)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def tidy(text: str) -> str:
    """Text without the differences that the eye cannot see."""
    if not unicodedata.is_normalized("NFKC", text):
        # Unicode's normal form would write "10³" as "103", so raised digits and fractions stay.
        runs = itertools.groupby(text, lambda letter: unicodedata.category(letter) == "No")
        text = "".join("".join(run) if kept else flatten("".join(run)) for kept, run in runs)
    return " ".join(_INVISIBLE.sub("", text).split())


def flatten(text: str) -> str:
    """Text in Unicode's compatibility form, as version 1 of a saved policy holds its labels."""
    return unicodedata.normalize("NFKC", text)


def word_of(label: Label) -> str:
    """A label tidied, in lower case and with one kind of minus sign."""
    return tidy(str(label)).casefold().replace("−", "-")


def hidden_twins(name: str, labels: Iterable[str]) -> str:
    """What to say of categories that print alike, since only control characters part them."""
    groups = defaultdict(list)
    for label in labels:
        groups[_CONTROL.sub("", label).strip()].append(label)
    twins = [" and ".join(map(quote, group)) for group in groups.values() if len(group) > 1]
    if not twins:
        return ""
    return (
        f"The covariate {name} has categories that differ only in control characters: "
        f"{'; '.join(twins[:5])}. Give them one spelling if they are the same."
    )


def refuse_twins(name: str, labels: Iterable[Label], match_case: bool = False) -> None:
    """Refuse labels alike but for spaces, Unicode form, a final stop or (by default) case."""
    groups = defaultdict(list)
    for label in labels:
        key = tidy(str(label)).removesuffix(".")
        groups[key if match_case else key.casefold()].append(label)
    twins = [" and ".join(map(quote, group)) for group in groups.values() if len(group) > 1]
    if twins:
        raise ValueError(
            f"{name} has labels that differ only in case, spacing, encoding or a final stop: "
            f"{'; '.join(twins[:5])}. Give them one spelling if they are the same, or clearly "
            "different ones if not."
        )
