"""A user's survival model: one written here, and scikit-survival's if that is installed."""

from functools import partial

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kcmc_jax as kcmc
from tests.analysis.survival.designs import COVARIATES, DEATH, DESIGNS, fitted, study_of

TABLE = DESIGNS["competing"].sample(40, 1200)
FITS = []


class Exponential(BaseEstimator):
    """A constant hazard on each side of the first column's 0."""

    def __init__(self, sign=-1):
        self.sign = sign

    def fit(self, x, y):
        FITS.append(y)
        side = 1 * (x[:, 0] > 0)
        self.rates_ = np.bincount(side, y["event"]) / np.bincount(side, y["time"])
        return self

    def predict_survival_function(self, x):
        return [partial(self._survival, rate) for rate in self.rates_[1 * (x[:, 0] > 0)]]

    def _survival(self, rate, times):
        return np.exp(self.sign * rate * times)


def test_it_is_fitted_in_each_arm_and_fold_once_for_all_horizons():
    FITS.clear()
    study = study_of(TABLE, outcome_model=Exponential(), repeats=1)
    report = study.analyze(DEATH.risk(3))
    study.analyze(DEATH.restricted_mean(2), policy=kcmc.Always(0))
    study.survival_curves(DEATH, [1, 2])
    assert len(FITS) == 10
    assert sum(y["event"].sum() for y in FITS) == 4 * np.sum(TABLE["status"] == 1)
    assert "Hazard: Exponential()" in repr(report)
    default = fitted(kcmc.analyze, TABLE, DEATH.risk(3))
    assert 0 < abs(report.estimate - default.estimate) < default.standard_error / 2


def test_it_gets_no_column_that_the_others_give():
    class Widths(Exponential):
        def fit(self, x, y):
            assert x.shape[1] == np.linalg.matrix_rank(x - x.mean(axis=0)) == 3
            return super().fit(x, y)

    table = TABLE | {"site": np.array(["a", "b", "c"])[np.arange(1200) % 3], "twin": -TABLE["x1"]}
    options = {"covariates": ["x1", "twin", "site"], "outcome_model": Widths(), "repeats": 1}
    assert "Widths()" in repr(fitted(kcmc.analyze, table, DEATH.risk(3), **options))


def test_what_is_no_survival_function_is_refused():
    with pytest.raises(ValueError, match="values from 0 to 1"):
        fitted(kcmc.analyze, TABLE, DEATH.risk(3), outcome_model=Exponential(sign=1))
    with pytest.raises(ValueError, match="is a survival model, but the outcome 'lived'"):
        fitted(kcmc.analyze, TABLE, "lived", outcome_model=Exponential())


@pytest.mark.parametrize("kind", ["cox", "pipeline", "raw", "forest", "frozen"])
def test_scikit_survival(kind):
    cox = pytest.importorskip("sksurv.linear_model").CoxPHSurvivalAnalysis
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    other = DESIGNS["competing"].sample(41)
    x = np.column_stack([other[name] for name in COVARIATES])
    model = {
        "cox": cox(),
        "pipeline": make_pipeline(StandardScaler(), cox()),
        "raw": kcmc.RawColumns(cox()),
        "forest": RandomSurvivalForest(20, min_samples_leaf=30),
        "frozen": FrozenEstimator(
            cox().fit(x, Surv.from_arrays(other["status"] == 1, other["time"]))
        ),
    }[kind]
    options = {"model": kcmc.Tan(2), "repeats": 1}
    default = fitted(kcmc.analyze, TABLE, DEATH.restricted_mean(4), **options)
    report = fitted(kcmc.analyze, TABLE, DEATH.restricted_mean(4), outcome_model=model, **options)
    for name in "estimate", "lower", "upper":
        assert 0 < abs(getattr(report, name) - getattr(default, name)) < default.standard_error / 2
