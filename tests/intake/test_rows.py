"""Missing covariates and outcomes that are kept."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.analysis.stages import data_of
from tests.analysis.tables import COVARIATES, N, assert_same, changed, quick, run, two_arms

DATA = two_arms()
GAPS = np.arange(N) % 7 == 0
HOLED = DATA | {"x1": np.where(GAPS, np.nan, DATA["x1"])}


def test_the_error_offers_to_keep_them():
    with pytest.raises(
        ValueError, match=r"86 in column 'x1'.*drop_missing=True.*keep_missing=True"
    ):
        quick(HOLED)


@pytest.mark.parametrize(
    "table",
    [
        HOLED,
        pd.DataFrame(HOLED).convert_dtypes(),
        pl.DataFrame(HOLED).fill_nan(None),
        DATA | {"x1": np.where(GAPS, "n/a", DATA["x1"].astype(str))},
    ],
)
def test_being_missing_is_one_more_covariate(table):
    report = quick(table, keep_missing=True)
    filled = DATA | {"x1": np.where(GAPS, -2, DATA["x1"]), "gap": GAPS}
    assert_same(report, quick(filled, [*COVARIATES, "gap"]))
    assert len(report.rows) == N
    assert "Kept 86 missing cell(s) on 86 of 600 rows" in " ".join(report.notes)
    assert "assumes" in " ".join(report.notes)


@pytest.mark.parametrize(
    ("values", "columns"),
    [
        (["a", "b", "c", None], 4),
        (["a", "b", ""], 2),
        (["a", None], 1),
        ([5.0, None], 1),
        ([None], 0),
    ],
)
def test_the_encoding_tells_every_value_from_a_gap(values, columns):
    encoded = data_of(
        DATA | {"v": values * (N // len(values))}, ["v"], keep_missing=True
    ).covariates
    assert encoded.shape == (N, columns)
    assert np.linalg.matrix_rank(np.c_[np.ones(N), encoded]) == len(values)
    assert_allclose(encoded.mean(axis=0), 0, atol=1e-12)


def test_the_balance_names_the_columns_of_gaps():
    table = HOLED | {"v": np.resize(["a", "b", "c", ""], N)}
    names = list(quick(table, ["x1", "v"], keep_missing=True).balance().to_pandas().index)
    assert sorted(names) == ["v = a", "v = b", "v = c", "v is missing", "x1", "x1 is missing"]


def test_confounding_by_being_missing_is_removed():
    rng = np.random.default_rng(0)
    gap = rng.random(N) < 0.3
    t = rng.random(N) < expit(2 * gap - 0.6)
    y = t + 4 * gap + rng.normal(size=N)
    report = run(
        DATA | {"y": y, "t": t, "x1": np.where(gap, np.nan, DATA["x1"])}, keep_missing=True
    )
    assert abs(report.estimate - 1) < 3 * report.standard_error < 0.4
    assert y[t].mean() - y[~t].mean() > 2


def test_only_rows_that_cannot_be_kept_are_dropped():
    table = HOLED | {"t": changed(DATA["t"], [0, 1], np.nan)}
    with pytest.raises(ValueError, match=r"2 of 600 rows have missing values: 2 in column 't';"):
        data_of(table, keep_missing=True)
    data = data_of(table, keep_missing=True, drop_missing=True)
    assert data.table.rows.tolist() == list(range(2, N))
    assert "Dropped 2 of 600" in data.notes[0]
    assert "Kept 85 missing cell(s) on 85 of 598" in data.notes[1]


def test_a_covariate_with_another_role_or_an_infinity_is_still_refused():
    with pytest.raises(ValueError, match="86 in column 'x1'"):
        data_of(HOLED, keep_missing=True, sample_weight="x1")
    with pytest.raises(ValueError, match=r"'x1' must be finite.*row 9"):
        data_of(HOLED | {"x1": changed(HOLED["x1"], 9, np.inf)}, keep_missing=True)


UNSEEN = DATA | {"y": np.where(GAPS, np.nan, DATA["y"])}


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (UNSEEN, {}),
        (UNSEEN | {"x1": HOLED["x1"]}, {}),
        (UNSEEN | {"x1": np.full(N, np.nan)}, {"drop_missing": True}),
        (UNSEEN | {"t": changed(DATA["t"], 1, np.nan)}, {"keep_missing": True}),
        (UNSEEN, {"keep_missing": True, "no_dropout": "it needs them"}),
    ],
)
def test_an_error_that_offers_to_keep_outcomes_excepts_censoring(table, options):
    with pytest.raises(ValueError, match=r"keep_missing=True.*not for censoring.*follow-up ended"):
        data_of(table, **options)


def test_censoring_is_noted_for_kept_outcomes_alone():
    assert "not for censoring" in " ".join(data_of(UNSEEN, keep_missing=True).notes)
    assert "censoring" not in " ".join(data_of(HOLED, keep_missing=True).notes)


@pytest.mark.parametrize("gap", [np.nan, None, "", "NA"])
def test_blank_rows_are_named_by_their_place_in_the_table(gap):
    blank = np.arange(N) >= 400
    table = UNSEEN | {"x1": HOLED["x1"], "t": changed(DATA["t"], 1, np.nan)}
    table |= {x: np.where(blank, gap, table[x].astype(object)) for x in ["y", *COVARIATES]}
    data = data_of(table, keep_missing=True, drop_missing=True)
    assert data.blank.tolist() == np.delete(blank, 1).tolist()
    named = "200 of 599 rows are blank, with no outcome and no covariate; the first is row 400."
    assert named in " ".join(data.notes)
    assert "1 of 2 rows" in data.take(np.array([0, 500])).describe_blank_rows()
    assert "row 501" in data.take(np.array([0, 500])).describe_blank_rows()


def test_without_covariates_no_row_is_blank():
    assert data_of(UNSEEN, None, keep_missing=True).describe_blank_rows() == ""


def test_the_error_that_offers_to_keep_blank_rows_names_them():
    with pytest.raises(ValueError, match="86 of 600 rows are blank"):
        data_of(UNSEEN | {"x1": HOLED["x1"]}, ["x1"])
