"""A table in natural units, whose three covariates all confound an effect of 1."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.analysis.tables import N, run

NAMES = ["region", "age", "income"]


def people():
    rng = np.random.default_rng(0)
    region, (age, wealth, noise) = rng.integers(3, size=N), rng.normal(size=(3, N))
    t = (rng.random(N) < expit(0.5 * (age + wealth + region - 1))).astype(int)
    columns = {
        "y": t + age + wealth + region + noise / 2,
        "t": t,
        "region": np.array(["east", "north", "west"])[region],
        "age": 45 + 12 * age,
        "income": np.exp(10 + wealth),
    }
    return pd.DataFrame(columns, index=rng.permutation(N))


PEOPLE = people()


def fitted(data=PEOPLE, names=NAMES, **options):
    """A cheap doubly robust analysis."""
    return run(data, names, **{"features": (), "repeats": 1} | options)
