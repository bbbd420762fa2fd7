"""A plain study to make awkward, and real ones that are awkward already."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nsw_mixtape
from scipy.special import expit

import kcmc_jax as kcmc
from tests.analysis.tables import run, unwarned

LALONDE = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def plain_study(seed=0, n=2000):
    """The propensity is s(0.7x - 0.3z) and y = t + x + z/2 + noise, so the effect is 1."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, n))
    t = 1 * (rng.random(n) < expit(0.7 * x - 0.3 * z))
    return {"x": x, "z": z, "t": t, "y": t + x + z / 2 + noise}


def answer(table, covariates=("x", "z"), **options):
    """A report that keeps its warnings to itself. At Γ = 1, the default, nothing compiles."""
    if "model" not in options:
        options = {"model": kcmc.Tan(1), "features": ()} | options
    return unwarned(run, table, list(covariates), **options)


@cache
def lalonde():
    """The treated of the National Supported Work experiment, with controls from the CPS."""
    treated = nsw_mixtape.load_pandas().data.query("treat == 1")
    table = pd.concat([treated, cps_mixtape.load_pandas().data], ignore_index=True)
    return table.rename(columns={"treat": "t", "re78": "y"})[[*LALONDE, "t", "y"]].astype(float)


def rotterdam():
    """Women of the Rotterdam tumour bank. y is death by five years, where follow-up shows it."""
    path = Path(os.environ.get("KCMC_JAX_DATA", ""), "rotterdam.csv")
    if not path.exists():
        pytest.skip("KCMC_JAX_DATA does not name a folder with rotterdam.csv")
    table = pd.read_csv(path)
    lived = table["dtime"] > 5 * 365.25
    return table.assign(t=table["hormon"], y=np.where(lived, 0, table["death"].replace(0, np.nan)))
