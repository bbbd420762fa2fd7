"""The file of a saved policy, which docs/learning.md specifies.

Every later release must read what this one writes. A change of meaning takes a new version number,
and the reader of each earlier version stays.
"""

import dataclasses
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import msgspec

from kcmc_jax.decision_rules.schema import Document
from kcmc_jax.support.files import write_text
from kcmc_jax.tables.notation import Notation

FORMAT = "kcmc-jax policy"
VERSIONS = (1, 2, 3)
_KEYS_OF_VERSION_2 = {"notation", "has_gaps", "baseline"}
_KINDS_OF_VERSION_3 = ("decision_tree", "logged")
_DEEPEST = 100
WARNING_CODES = "warning_codes"
_SETTINGS_READ = ("subgroup", WARNING_CODES)

File = str | os.PathLike[str]


def write_document(path: File, document: Document) -> None:
    """Write the earliest version that can hold the policy, so that most releases can read it."""
    content = msgspec.to_builtins(document)
    version = _least_version(content)
    text = json.dumps({"format": FORMAT, "version": version, **content}, indent=1, allow_nan=False)
    write_text(path, text + "\n")


def read_document(path: File) -> Document:
    """The content of a file, checked against the schema before any array is made."""
    refusal = f"{os.fspath(path)!r} is not a policy saved by LearnedPolicy.save"
    try:
        content = json.loads(Path(path).read_bytes(), parse_int=_integer)
    except RecursionError:
        raise ValueError(f"{refusal}: it is nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{refusal}, or it was cut short: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{refusal}: its 'format' is not {FORMAT!r}.")
    with blaming(path):
        if type(version := content.get("version")) is not int:
            raise ValueError("its 'version' is not a whole number")
    if version not in VERSIONS:
        raise ValueError(
            f"{os.fspath(path)!r} has format version {version}, but this release reads up to "
            f"version {VERSIONS[-1]}. Upgrade kcmc-jax."
        )
    with blaming(path):
        _check_numbers(content, "$")
        document = msgspec.convert(content, Document)
        _check_notations(content["policy"], "$.policy")
        _check_settings(document.settings)
        if "cost" in document.settings and document.mean_cost is None:
            raise ValueError("its 'settings' have a 'cost', but it lacks 'mean_cost'")
        return document


@contextmanager
def blaming(path: File) -> Iterator[None]:
    """Report a `ValueError` as damage to the file."""
    try:
        yield
    except (ValueError, msgspec.ValidationError) as error:
        cause = re.sub(r"^Object missing required field `(\w+)`", r"it lacks '\1'", str(error))
        cause = re.sub(r"^Invalid value(?= .*kind`$)", "there is no kind of policy called", cause)
        cause = cause.replace(" - at ", ", at ").rstrip(".")
        raise ValueError(f"The policy in {os.fspath(path)!r} is damaged: {cause:.500}.") from None


def _least_version(content: dict[str, Any]) -> int:
    """Costs change what the bounds mean, so a release that knows none must not show those."""
    entries = list(_objects(content["policy"]))
    if "mean_cost" in content or any(x.get("kind") in _KINDS_OF_VERSION_3 for x in entries):
        return 3
    return 2 if any(entry.keys() & _KEYS_OF_VERSION_2 for entry in entries) else 1


def _objects(entry: Any) -> Iterator[dict[str, Any]]:
    """The JSON objects within an entry, itself included."""
    if isinstance(entry, dict):
        yield entry
        entry = list(entry.values())
    for item in entry if isinstance(entry, list | tuple) else ():
        yield from _objects(item)


def _check_notations(entry: Any, place: str) -> None:
    """Refuse an unknown key in a notation, which is a dataclass, and so would ignore it."""
    if isinstance(entry, list):
        for position, item in enumerate(entry):
            _check_notations(item, f"{place}[{position}]")
    elif isinstance(entry, dict):
        known = {field.name for field in dataclasses.fields(Notation)}
        for key in entry.get("notation") or ():
            if key not in known:
                raise ValueError(
                    f"Object contains unknown field `{key:.60}`, at `{place}.notation`"
                )
        for key, item in entry.items():
            _check_notations(item, f"{place}.{key}")


def _check_settings(settings: dict[str, Any]) -> None:
    """Any release may add a setting, so only a near miss of one that `load` reads is damage."""
    for name in _SETTINGS_READ:
        if name not in settings and (near := get_close_matches(name, settings, 1, cutoff=0.75)):
            raise ValueError(f"its 'settings' have {near[0]!r:.60} in place of {name!r}")


def _integer(digits: str) -> int | float:
    """An integer, or infinity if no float can hold it."""
    return int(digits) if abs(size := float(digits)) <= sys.float_info.max else size


def _check_numbers(value: Any, place: str, depth: int = 0) -> None:
    """Refuse NaN and infinity, which Python reads although JSON has neither."""
    if depth > _DEEPEST:
        raise ValueError(f"it is nested too deeply, at `{place:.60}`")
    if isinstance(value, dict):
        for key, item in value.items():
            _check_numbers(item, f"{place}.{key:.60}", depth + 1)
    elif isinstance(value, list):
        for position, item in enumerate(value):
            _check_numbers(item, f"{place}[{position}]", depth + 1)
    elif isinstance(value, float) and not abs(value) <= sys.float_info.max:
        raise ValueError(f"`{place}` is not finite")
