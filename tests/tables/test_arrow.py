"""Every layout of an Arrow column reads as pandas' own would."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_array_equal

from kcmc_jax.tables.columns import read_column
from kcmc_jax.tables.frames import as_frame, take_rows
from kcmc_jax.tables.snapshot import snapshot
from tests.analysis.stages import data_of
from tests.analysis.tables import N, two_arms

DATA = two_arms()
WORDS = ["north", "north", None, "a name of more than twelve bytes", "south"] * (N // 5)


def dictionary(words, labels, kind, ordered=False):
    codes = pa.array([None if x is None else labels.index(x) for x in words], pa.int8())
    return pa.DictionaryArray.from_arrays(codes, pa.array(labels, kind), ordered=ordered)


LAYOUTS = {
    "string_view": lambda: pa.array(WORDS, pa.string_view()),
    "binary_view": lambda: pa.array(WORDS, pa.binary_view()),
    "large_string": lambda: pa.array(WORDS, pa.large_string()),
    "dictionary": lambda: dictionary(WORDS, sorted(set(WORDS) - {None}), pa.string_view()),
    "runs": lambda: pc.run_end_encode(pa.array(WORDS)),
}
TABLES = {
    "mapping": lambda name, x: DATA | {name: x},
    "table": lambda name, x: pa.table(DATA | {name: x}),
    "chunks": lambda name, x: pa.table(DATA | {name: pa.chunked_array([x[:101], x[101:]])}),
    "pandas": lambda name, x: pd.DataFrame(DATA | {name: pd.arrays.ArrowExtensionArray(x)}),
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_covariate_and_its_copies(layout, form):
    expected = data_of(pd.DataFrame(DATA | {"v": WORDS}), ["v"], cluster="v", drop_missing=True)
    table = TABLES[form]("v", LAYOUTS[layout]())
    for each in (table, snapshot(table)):
        found = data_of(each, ["v"], cluster="v", drop_missing=True)
        assert found.encoder == expected.encoder
        assert_array_equal(found.covariates, expected.covariates)
        assert_array_equal(found.design.cluster, expected.design.cluster)
        kept = take_rows(found.table.source("v"), np.array([4, 0]))
        assert read_column("v", kept).distinct()[0] in (["north", "south"], ["south", "north"])


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("kind", [pa.string(), pa.string_view()])
@pytest.mark.parametrize("order", [["low", "high"], ["high", "low"]])
def test_an_ordered_dictionary_marks_the_treated_arm(order, kind, form):
    words = np.where(DATA["t"], "high", "low").tolist()
    table = TABLES[form]("t", dictionary(words, order, kind, ordered=True))
    for each in (table, snapshot(table)):
        arms = data_of(each).arms
        assert arms.labels[arms.marked] == order[1]


def test_chunks_that_disagree_have_no_order():
    chunks = [dictionary(x, x, pa.string(), ordered=True) for x in (["b"], ["a", "b"])]
    column = pa.chunked_array(chunks)
    assert not read_column("v", column).ordered
    assert not read_column("v", snapshot(column)).ordered


def test_a_users_model_gets_the_order():
    column = pa.chunked_array([dictionary(["a", "b"], ["b", "a"], pa.string(), ordered=True)])
    assert as_frame({"v": column}, pandas=True)["v"].max() == "a"


def test_a_shuffled_series_of_views_is_aligned():
    series = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(WORDS[::-1], pa.string_view())))
    series.index = series.index[::-1]
    found = data_of(pd.DataFrame(DATA), cluster=series, drop_missing=True)
    assert found.design.cluster[:4].tolist() == [0, 0, 1, 2]


def test_a_table_from_polars_may_hold_unused_lists():
    table = pa.table(pl.DataFrame(DATA | {"v": WORDS, "tags": [["a"]] * N}))
    found = data_of(snapshot(table), ["v"], keep_missing=True)
    expected = data_of(DATA | {"v": WORDS}, ["v"], keep_missing=True)
    assert_array_equal(found.covariates, expected.covariates)
