"""Columns as they come from Stata, SAS and SPSS: special missing values, and partial labels."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas.io.stata import StataMissingValue

from kcmc_jax.tables.columns import read_column
from kcmc_jax.tables.frames import take_rows
from tests.analysis.stages import data_of, sample_of
from tests.analysis.tables import N, changed, two_arms

DATA = two_arms() | {"w": 1.0 + np.arange(N) % 3, "site": np.arange(N) % 30, "g": np.arange(N) % 2}
DOT_A = StataMissingValue(102)
AGES = 18 + np.arange(N) % 72


def through_stata(table, labels=None, **options):
    file = io.BytesIO()
    pd.DataFrame(table).to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("name", ["y", "t", "x1", "p", "w", "site", "g"])
def test_a_special_missing_value_is_missing_in_every_role(name):
    holed = DATA | {name: changed(DATA[name], [3, 4], np.nan)}
    table = through_stata(holed, convert_missing=True)
    table.loc[4, name] = DOT_A
    roles = {"propensity": "p", "sample_weight": "w", "cluster": "site", "subgroup": "g"}
    found = sample_of(table, drop_missing=True, **roles)
    expected = sample_of(holed, drop_missing=True, **roles)
    assert found.data.notes == expected.data.notes
    assert_array_equal(found.data.covariates, expected.data.covariates)
    assert_array_equal(found.outcome.values, expected.outcome.values)


@pytest.mark.parametrize("form", [list, pd.Series, lambda x: np.array(x, object)])
def test_a_users_model_gets_numbers_with_nan(form):
    source = form([1.5, DOT_A, 2.0])
    assert read_column("v", source).missing.tolist() == [False, True, False]
    taken = np.asarray(take_rows(source, np.array([2, 1])))
    assert taken.dtype == float
    assert_array_equal(taken, [2.0, np.nan])


@pytest.mark.parametrize("gap", [".a", ".Z", "._", np.ma.masked])
def test_their_kin_are_missing_among_numbers(gap):
    data = data_of(DATA | {"x1": [gap, *DATA["x1"][1:]]}, drop_missing=True)
    assert data.table.rows.tolist() == list(range(1, N))


def test_a_list_beside_a_marker_is_still_refused():
    with pytest.raises(ValueError, match="nested"):
        read_column("v", pd.Series([DOT_A, [1], 2]))


@pytest.mark.parametrize("as_text", [False, True])
def test_numbers_with_one_label_stay_categories_and_are_noted(as_text):
    age = through_stata({"age": AGES}, {"age": {89: "89 or older"}})["age"]
    if as_text:
        age = pl.Series(list(map(str, age)), dtype=pl.Categorical)
    data = data_of(DATA | {"age": age}, ["age"])
    assert data.covariates.shape == (N, 72)
    (note,) = data.notes
    assert "'age' mixes 71 numbers with the label(s) '89 or older'" in note
    assert "convert the column to numbers" in note


def test_too_many_numbers_with_a_label_are_not_called_an_id():
    income = pd.Categorical(["Refused", *DATA["x1"][1:]])
    with pytest.raises(ValueError, match=r"'income' mixes 599 numbers with .* 'Refused'"):
        data_of(pd.DataFrame(DATA | {"income": income}), ["income"])


@pytest.mark.parametrize("values", [range(30), [4, 6, 8, "other"], [*"abcdef", *range(6)]])
def test_plain_codes_and_short_lists_draw_no_note(values):
    column = pd.Series(list(values) * (N // len(values)), dtype="category")
    assert data_of(DATA | {"v": column}, ["v"]).notes == ()
