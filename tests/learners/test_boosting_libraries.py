"""LightGBM, XGBoost and CatBoost, which the extra `boosting` installs."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator

import kcmc_jax as kcmc
from tests.analysis.tables import quick, unwarned
from tests.learners.people import NAMES, PEOPLE, fitted

TABLE = PEOPLE.astype({"region": "category"})
TREES = {"n_estimators": 60, "max_depth": 2, "learning_rate": 0.15}


def models(library, categorical=True):
    """A classifier and a regressor."""
    module = pytest.importorskip(library)
    prefix, options = {
        "lightgbm": ("LGBM", {"verbose": -1, "n_jobs": 1}),
        "xgboost": ("XGB", {"enable_categorical": categorical, "n_jobs": 1}),
        "catboost": ("CatBoost", {"verbose": 0, "allow_writing_files": False, "thread_count": 1}),
    }[library]
    if library == "catboost" and categorical:
        options |= {"cat_features": ["region"], "one_hot_max_size": 3}
    classifier = getattr(module, f"{prefix}Classifier")(**TREES | options | {"n_estimators": 20})
    return classifier, getattr(module, f"{prefix}Regressor")(**TREES | options)


@pytest.fixture(params=["lightgbm", "xgboost", "catboost"])
def library(request):
    return request.param


@pytest.mark.parametrize("raw", [False, True])
def test_they_find_the_effect_on_encoded_and_on_raw_columns(library, raw):
    propensity, outcome = (kcmc.RawColumns(x) if raw else x for x in models(library, raw))
    table = TABLE.assign(income=TABLE["income"].mask(TABLE.index < 10))
    options = {"keep_missing": True, "sample_weight": 1 + np.arange(len(table)) % 2}
    report = unwarned(fitted, table, propensity=propensity, outcome_model=outcome, **options)
    assert abs(report.estimate - 1) < 3 * report.standard_error < 0.3
    assert PEOPLE.groupby("t")["y"].mean().diff().iloc[1] > 2
    assert all(1 < each.gamma < np.inf for each in report.calibrate().values())
    assert "without sample_weight" not in str(report)


def test_a_frozen_one_gets_its_columns_in_the_order_of_its_training(library):
    model = models(library)[0].fit(TABLE[NAMES], TABLE["t"])
    report = unwarned(quick, TABLE, NAMES[::-1], propensity=FrozenEstimator(model))
    assert_allclose(report.propensity, model.predict_proba(TABLE[NAMES]))


def test_polars_categories_reach_them(library):
    model, table = kcmc.RawColumns(models(library)[0]), pl.from_pandas(TABLE)
    reports = [unwarned(quick, x, NAMES, propensity=model) for x in (table, TABLE)]
    assert_allclose(*(report.propensity for report in reports), atol=1e-6)


def test_catboost_that_names_its_categories_needs_no_wrapper():
    model = models("catboost")[0]
    plain, wrapped = (
        unwarned(quick, PEOPLE, NAMES, propensity=x) for x in (model, kcmc.RawColumns(model))
    )
    assert_allclose(plain.propensity, wrapped.propensity)
    assert not model.is_fitted()


def test_a_bare_booster_is_asked_for_its_predictions():
    booster = models("lightgbm")[0].fit(TABLE[NAMES], TABLE["t"]).booster_
    with pytest.raises(ValueError, match=r"got a Booster.*Pass its predictions"):
        quick(TABLE, NAMES, propensity=booster)


@pytest.mark.parametrize("names", [("t", "age in years"), ("was treated", "age"), (" a  b", "c d")])
def test_a_frozen_outcome_model_finds_the_names_that_it_rewrote(library, names):
    def report(treatment, age):
        table = TABLE.rename(columns={"t": treatment, "age": age})
        model = models(library, False)[1].fit(table[[age, treatment, "income"]], table["y"])
        options = {"outcome_model": FrozenEstimator(model), "propensity": 0.5, "features": ()}
        options |= {"model": kcmc.Tan(1), "repeats": 1}
        return unwarned(kcmc.analyze, table, "y", treatment, [age, "income"], **options)

    spaced = report(*names)
    assert spaced.estimate == pytest.approx(report("t", "age").estimate, abs=1e-9)
    assert "with each arm" in " ".join(spaced.notes)


@pytest.mark.parametrize(
    ("library", "name"), [("lightgbm", "class_weight"), ("catboost", "class_weights")]
)
def test_their_class_weights_may_name_the_arms(library, name):
    def propensity(arms, weights):
        model = models(library, False)[0].set_params(**{name: weights})
        table = TABLE.assign(t=np.array(arms)[TABLE["t"]])
        return unwarned(quick, table, NAMES, propensity=model, policy=kcmc.ATE(arms[1])).propensity

    assert_allclose(propensity(["a", "b"], {"b": 1, "a": 3}), propensity([0, 1], {0: 3, 1: 1}))
