"""Clusters that several columns name together."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import kcmc_jax as kcmc
from tests.analysis.stages import data_of
from tests.analysis.tables import COVARIATES, N, assert_same, changed, doses, two_arms

ROWS = np.arange(N)
# Joined as text, stratum 1 with unit 11 and stratum 11 with unit 1 would be one cluster.
KEYS = {"stratum": ROWS % 12, "psu": (ROWS // 12 % 12).astype(str)}
BOTH = ROWS % 144
DATA = two_arms() | KEYS


def clusters(table, cluster, **options):
    return data_of(table, cluster=cluster, **options).design.cluster.tolist()


@pytest.mark.parametrize("form", [list, tuple, set, np.array, pd.Index])
def test_names_stand_for_their_combination(form):
    assert clusters(DATA, form(["stratum", "psu"])) == BOTH.tolist()


def test_one_name_in_a_list_and_names_that_are_no_strings():
    assert clusters(DATA, ["stratum"]) == KEYS["stratum"].tolist()
    assert clusters(DATA | {0: KEYS["stratum"], 1: KEYS["psu"]}, [0, 1]) == BOTH.tolist()


def test_labels_and_a_tuple_that_is_a_name_are_read_as_such():
    assert clusters(DATA, ["stratum", "psu"] * (N // 2)) == (ROWS % 2).tolist()
    table = DATA | {("stratum", "psu"): ROWS % 7}
    assert clusters(table, ("stratum", "psu")) == (ROWS % 7).tolist()


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        (["stratum", "pus"], "cluster: data has no column 'pus'. Did you mean 'psu'"),
        (["stratmu"], "Did you mean 'stratum'"),
        (["a"] * (N - 1), "cluster has 599 rows"),
        ([], "cluster has 0 rows"),
    ],
)
def test_mistakes_are_named(cluster, message):
    with pytest.raises(ValueError, match=message):
        clusters(DATA, cluster)


def test_a_gap_in_either_column_is_a_gap():
    psu = np.where(ROWS == 599, "", KEYS["psu"])
    table = DATA | {"stratum": changed(KEYS["stratum"], 598, np.nan), "psu": psu}
    with pytest.raises(ValueError, match="1 in column 'stratum', 1 in column 'psu'"):
        clusters(table, ["stratum", "psu"])
    assert clusters(table, ["stratum", "psu"], drop_missing=True) == BOTH[:-2].tolist()


def test_a_study_keeps_its_own_names_and_columns():
    table = pd.DataFrame(DATA)
    names = ["stratum", "psu"]
    options = {"estimator": "plain", "propensity": "p", "features": ()}
    study = kcmc.Study(table, "t", COVARIATES, cluster=names, **options)
    names.pop()
    table["psu"] = 0
    report = study.analyze("y")
    assert_same(report, kcmc.analyze(DATA, "y", "t", COVARIATES, cluster=BOTH, **options))
    assert json.loads(json.dumps(report.settings))["cluster"] == "['stratum', 'psu']"
    compared = study.compare("y", {"effect": kcmc.ATE()})
    assert compared["effect"].standard_error == pytest.approx(report.standard_error)


@pytest.mark.slow
def test_a_curve_and_a_learned_policy_take_them_too():
    def results(cluster):
        with warnings.catch_warnings(action="ignore"):
            curve = kcmc.dose_response(doses() | KEYS, "y", "t", COVARIATES, [0], cluster=cluster)
            policy = kcmc.learn(DATA, "y", "t", COVARIATES, cluster=cluster, steps=5)
        return curve.lower_ci.tolist(), policy.lower_ci

    assert results(["stratum", "psu"]) == results(BOTH)
