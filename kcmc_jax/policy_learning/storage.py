"""The saved form of a policy, which docs/learning.md specifies.

Every later release must read what this one writes. A change of meaning takes a new version number,
and the reader of each earlier version stays.
"""

import json
import os
import uuid
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from kcmc_jax.analysis.estimands.policies import Always, Discrete, Gaussian, Policy
from kcmc_jax.policy_learning.network_policy import NetworkPolicy, network_of
from kcmc_jax.tables.columns import Label, plain_label
from kcmc_jax.tables.encoder import Covariate, Encoder

FORMAT, VERSION = "kcmc-jax policy", 1


def write_document(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write the whole file or none of it, so that a failure cannot spoil an earlier one."""
    document = {"format": FORMAT, "version": VERSION, **content}
    text, target = json.dumps(document, indent=1, allow_nan=False), Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text + "\n", encoding="utf-8")
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a file whose format and version this release knows."""
    refusal = f"{os.fspath(path)!r} is not a policy saved by LearnedPolicy.save"
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{refusal}, or it was cut short: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{refusal}.")
    if document.get("version") != VERSION:
        raise ValueError(
            f"{os.fspath(path)!r} has format version {document.get('version')!r}, but this release "
            f"reads version {VERSION}. Upgrade kcmc-jax."
        )
    return document


def check_storable(baseline: Any) -> None:
    """Refuse a baseline that numbers and names of columns cannot describe."""
    if not isinstance(baseline, Always | Discrete | Gaussian | NetworkPolicy):
        raise TypeError(
            "baseline must be Always(arm), Discrete(...), Gaussian(...) or a LearnedPolicy, "
            f"not {baseline!r}."
        )
    for source in baseline._inputs().values():
        _check_source(source)


def policy_to_json(policy: Policy) -> dict[str, Any]:
    """Describe a policy by numbers and names of columns."""
    match policy:
        case Always():
            return {"kind": "always", "arm": plain_label(policy.arm)}
        case Discrete():
            arms = [[plain_label(arm), _source(x)] for arm, x in policy.arms.items()]
            return {"kind": "discrete", "arms": arms}
        case Gaussian():
            return {"kind": "gaussian", "mean": _source(policy.mean), "std": _source(policy.std)}
        case NetworkPolicy(network=network):
            return {
                "kind": "rule",
                "covariates": [_covariate_to_json(each) for each in policy.encoder.covariates],
                "std": getattr(network, "std", None),
                "layers": [
                    {"weights": weights.tolist(), "biases": biases.tolist()}
                    for weights, biases in zip(network.weights, network.biases, strict=True)
                ],
            }
    raise TypeError(f"{policy!r} has no saved form.")


def policy_from_json(entry: dict[str, Any], arms: tuple[Label, ...] | None) -> Policy:
    match entry["kind"]:
        case "always":
            return Always(entry["arm"])
        case "discrete":
            return Discrete({arm: _source(x) for arm, x in entry["arms"]})
        case "gaussian":
            return Gaussian(_source(entry["mean"]), _source(entry["std"]))
        case "rule":
            return _network_policy(entry, arms)
    raise ValueError(f"there is no kind of policy called {entry['kind']!r}")


def _covariate_to_json(covariate: Covariate) -> dict[str, Any]:
    return {
        "name": covariate.name,
        "categories": covariate.categories and list(covariate.categories),
        "center": list(covariate.center),
        "scale": list(covariate.scale),
    }


def _covariate(entry: dict[str, Any]) -> Covariate:
    categories = None if entry["categories"] is None else tuple(entry["categories"])
    center, scale = (tuple(map(float, entry[key])) for key in ("center", "scale"))
    width = 1 if categories is None or len(categories) == 2 else len(categories)
    sound = np.isfinite([*center, *scale]).all() and min(scale, default=0) > 0
    if not sound or len(center) != width or len(scale) != width:
        raise ValueError(f"the encoding of {entry['name']!r} is not valid")
    return Covariate(entry["name"], categories, center, scale)


def _network_policy(entry: dict[str, Any], arms: tuple[Label, ...] | None) -> NetworkPolicy:
    encoder = Encoder(tuple(map(_covariate, entry["covariates"])))
    biases = [np.array(layer["biases"], np.float64) for layer in entry["layers"]]
    # JSON writes a matrix with no rows as [], whatever its width.
    weights = [
        np.array(layer["weights"] or np.empty((0, len(bias))), np.float64)
        for layer, bias in zip(entry["layers"], biases, strict=True)
    ]
    if not all(np.isfinite(array).all() for array in (*weights, *biases)):
        raise ValueError("a layer holds a number that is not finite")
    if len(weights[0]) != len(encoder.owners):
        raise ValueError("the first layer does not fit the covariates")
    return NetworkPolicy(encoder, arms, network_of(weights, biases, arms, entry["std"]))


def _source(source: Any) -> str | float:
    _check_source(source)
    return source if isinstance(source, str) else float(source)


def _check_source(source: Any) -> None:
    if not isinstance(source, str | Real | np.bool_):
        raise ValueError(
            "baseline must be made of numbers and names of columns, not arrays, because it may "
            "have to decide on new rows. Add the array to the table as a column."
        )
