"""Three public observational studies, recoded for analysis."""

import os

import numpy as np

from kcmc_jax.datasets.files import PinnedFile

_UNION = PinnedFile(
    name="union1978.csv",
    url="https://raw.githubusercontent.com/kstoneriv3/confounding-robust-inference/"
    "556c43db5f1c5f2d8a47b646c2393a190076f65d/confounding_robust_inference/union1978.csv",
    sha256="0f2dcc4a138bf357d2543cbf6a8c874fed5cbc4abdd0c6851e1c78d2fa95eeca",
    columns=13,
)
_RHC = PinnedFile(
    name="rhc.csv",
    url="https://raw.githubusercontent.com/CausalML/DoublyValidDoublySharpSensitivity/"
    "26cbbf6e90dcd0648c837c0d58568375291dd522/Real_data/rhc.csv",
    sha256="0b5c6a558748a4b73d4e3b1202e04bfe46dc18c7d179080a8e9364f5017cc055",
    columns=54,
)
_PENSION = PinnedFile(
    name="401k.csv",
    url="https://raw.githubusercontent.com/CausalAIBook/MetricsMLNotebooks/"
    "bdf652a8cb18b4c85815330300e848ac8b7534c7/data/401k.csv",
    sha256="23b36abdb222471f3ebedab4526cdf78aed3675827eefa96fc3af6e34c47e8e7",
    columns=44,
)
_PENSION_COLUMNS = [
    "net_tfa",
    "e401",
    "age",
    "inc",
    "educ",
    "fsize",
    "marr",
    "twoearn",
    "db",
    "pira",
    "hown",
]
_RHC_CATEGORIES = ("race", "income", "insurance", "cat1", "cat2", "cancer")
# The survey's codes for a skipped question and a missed interview.
_NO_ANSWER = (-4, -5)


def load_union(path: str | os.PathLike[str] | None = None) -> dict[str, np.ndarray]:
    """Union membership and wages in 1978 of 667 craftsmen and labourers who were not in school.

    The outcome is `log_wage`, the treatment is `union`, and the other eight columns are the
    covariates. The data are from the U.S. Bureau of Labor Statistics' National Longitudinal
    Survey of Young Men, as extracted in github.com/kstoneriv3/confounding-robust-inference.

    Args:
        path: `union1978.csv` or its folder. By default it is looked for in the folder that
            KCMC_JAX_DATA names, and else downloaded once and checked against its hash.

    Returns:
        A mapping from each column's name to a NumPy array.

    Examples:
        >>> table = load_union()  # doctest: +SKIP
        >>> len(table["union"])  # doctest: +SKIP
        667
    """
    raw = [_numbers(_UNION, name, text) for name, text in _UNION.read(path).items()]
    _, age, race, education_76, area, south, marital, enrolled, education_78, *job = raw
    industry, occupation, union, wage = job
    craftsman = (occupation >= 401) & (occupation <= 545)
    labourer = (occupation >= 960) & (occupation <= 985)
    columns = {
        "union": union,
        "age": age + 12,
        "black": race == 2,
        "education": np.maximum(education_76, education_78),
        "metropolitan": np.isin(area, (1, 2)),
        "south": south,
        "married": np.isin(marital, (1, 2)),
        "manufacturing": (industry >= 206) & (industry <= 459),
        "labourer": labourer,
    }
    answered = ~np.isin([wage, *columns.values()], _NO_ANSWER).any(axis=0)
    keep = (craftsman | labourer) & (enrolled == 0) & answered
    table = {name: column[keep].astype(np.int64) for name, column in columns.items()}
    return {"log_wage": np.log(wage[keep])} | table


def load_rhc(path: str | os.PathLike[str] | None = None) -> dict[str, np.ndarray]:
    """Right heart catheterisation and survival of 5,735 critically ill patients.

    The outcome is `survived`, the treatment is `rhc`, and the other 52 columns are the covariates,
    six of them text. The data are from the SUPPORT study (Connors et al., 1996), as prepared in
    github.com/CausalML/DoublyValidDoublySharpSensitivity.

    Args:
        path: `rhc.csv` or its folder, by default found as for `load_union`.

    Returns:
        A mapping from each column's name to a NumPy array.

    Examples:
        >>> table = load_rhc()  # doctest: +SKIP
        >>> len(table["rhc"])  # doctest: +SKIP
        5735
    """
    raw = _RHC.read(path)
    if missing := sorted({"rhc", "survival", *_RHC_CATEGORIES} - set(raw)):
        raise _RHC.mismatch(f"it lacks the columns {missing}")
    table = {
        name: np.array(text.tolist()) if name in _RHC_CATEGORIES else _numbers(_RHC, name, text)
        for name, text in raw.items()
    }
    # Despite its name, the file's column is true for a death.
    died = table.pop("survival")
    return {"survived": 1 - died} | table


def load_401k(path: str | os.PathLike[str] | None = None) -> dict[str, np.ndarray]:
    """Eligibility for a 401(k) pension plan and the net financial assets of 9,915 households.

    The outcome is `net_tfa`, in dollars, and the treatment is `e401`. The other nine columns are
    the covariates: `age`, income `inc`, years of education `educ`, family size `fsize`, and whether
    the household is married `marr`, has two earners `twoearn`, has a defined-benefit pension `db`,
    has a retirement account `pira` and owns its home `hown`. The data are from the U.S. Census
    Bureau's 1991 Survey of Income and Program Participation, as Chernozhukov and Hansen used them,
    from github.com/CausalAIBook/MetricsMLNotebooks.

    Args:
        path: `401k.csv` or its folder, by default found as for `load_union`.

    Returns:
        A mapping from each column's name to a NumPy array.

    Examples:
        >>> table = load_401k()  # doctest: +SKIP
        >>> len(table["e401"])  # doctest: +SKIP
        9915
    """
    raw = _PENSION.read(path)
    if missing := sorted(set(_PENSION_COLUMNS) - set(raw)):
        raise _PENSION.mismatch(f"it lacks the columns {missing}")
    return {name: _numbers(_PENSION, name, raw[name]) for name in _PENSION_COLUMNS}


def _numbers(file: PinnedFile, name: str, text: np.ndarray) -> np.ndarray:
    """Read a column of numbers, or one of TRUE and FALSE as 1 and 0."""
    lowered = np.strings.lower(text)
    if np.isin(lowered, ("true", "false")).all():
        return (lowered == "true").astype(np.int64)
    try:
        return np.asarray_chkfinite(text.astype(np.float64))
    except ValueError as error:
        raise file.mismatch(f"column {name!r} is not numeric ({error})") from error
