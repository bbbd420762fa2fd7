"""The protocol of an outcome, through a kind that the package does not have."""

from dataclasses import dataclass

import numpy as np
import pytest

import kcmc_jax as kcmc
from kcmc_jax.analysis.outcomes import Measured, OutcomeSource
from tests.analysis.tables import COVARIATES, doses, two_arms


@dataclass(frozen=True, kw_only=True, eq=False)
class Bracketed(Measured):
    low: np.ndarray
    high: np.ndarray

    def for_side(self, sign):
        return np.where(sign == 1, self.low, self.high)


class Between(OutcomeSource):
    """An outcome that is only known to lie between two columns."""

    names = "low", "high"

    def read(self, table, columns, design):
        low, high = map(table.finite, columns)
        observed = np.ones(len(low), bool)
        middle = (low + high) / 2
        return Bracketed(
            name="y", values=middle, observed=observed, design=design, low=low, high=high
        )


def bracketed(table):
    return table | {"low": table["y"] - 0.25, "high": table["y"] + 0.25}


@pytest.mark.parametrize("estimator", ["augmented", "normalized"])
@pytest.mark.parametrize(
    ("policy", "means"), [(kcmc.Always(1), 1), (kcmc.ATE(), 2), (kcmc.Logged(), 1)]
)
def test_each_side_takes_its_own_values(estimator, policy, means):
    """Each mean in the estimand moves outward by the half width of the bracket."""
    options = {"estimator": estimator, "features": kcmc.Linear(), "repeats": 1}
    study = kcmc.Study(bracketed(two_arms()), "t", COVARIATES, **options)
    exact, wide = (
        study.analyze(y, policy=policy, model=kcmc.Tan([1, 2])) for y in ("y", Between())
    )
    assert wide.estimate == pytest.approx(exact.estimate)
    np.testing.assert_allclose(wide.lower, exact.lower - 0.25 * means, atol=1e-4)
    np.testing.assert_allclose(wide.upper, exact.upper + 0.25 * means, atol=1e-4)


def test_so_does_each_side_of_a_curve():
    study = kcmc.Study(bracketed(doses()), "t", COVARIATES, features=kcmc.Linear(), repeats=1)
    exact, wide = (
        study.dose_response(y, [0], kcmc.LikelihoodRatio([1, 2])) for y in ("y", Between())
    )
    np.testing.assert_allclose(wide.lower, exact.lower - 0.25, atol=1e-4)


def test_its_columns_can_have_no_other_role():
    with pytest.raises(ValueError, match="'high' is the outcome"):
        kcmc.analyze(bracketed(two_arms()), Between(), "t", ["x1", "high"])
