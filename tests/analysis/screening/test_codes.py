"""Whole numbers that name sites, and whole numbers that are amounts."""

import numpy as np
import pytest
from scipy.special import expit

from tests.analysis.screening.tables import doubts


def with_effects(effects, n, seed, binary=False):
    """Each value of `v` has its own effect on the propensity and on the outcome."""
    rng = np.random.default_rng(seed)
    v = rng.integers(len(effects), size=n)
    x = rng.normal(size=n)
    t = 1 * (rng.random(n) < expit(0.7 * x + effects[v]))
    y = t + x + effects[v] + rng.normal(size=n)
    return {"v": v + 18, "x": x, "t": t, "y": y > 0.5 if binary else y}


@pytest.mark.parametrize(("sites", "n"), [(60, 500), (60, 2000), (20, 2000), (300, 30_000)])
@pytest.mark.parametrize("binary", [False, True])
def test_sites_as_numbers_are_named(sites, n, binary):
    table = with_effects(np.random.default_rng(1).normal(size=sites), n, 0, binary)
    for column in table["v"], table["v"].astype(str), 1000 + table["v"] ** 2:
        (doubt,) = doubts(table | {"v": column})
        assert (doubt.code, "covariate 'v'" in doubt) == ("codes_as_amounts", True)
    assert not doubts(table | {"v": np.char.add("site ", table["v"].astype(str))})
    # The default learners read these as categories already.
    assert not doubts(table, cluster="v")


AGE = np.arange(60)


@pytest.mark.parametrize("n", [500, 2000, 20_000])
@pytest.mark.parametrize(
    "effects",
    [
        AGE / 20 - 1.5,
        np.sin(AGE / 3),
        (AGE / 30 - 1) ** 2 * 2,
        2.0 * (AGE >= 47),
        AGE // 5 / 4 - 1,
        np.cos(9.0 * (AGE // 5)),
        2.0 * (AGE == 47),
    ],
)
def test_amounts_pass(effects, n):
    assert not doubts(with_effects(effects, n, 0))
