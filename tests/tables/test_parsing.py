"""Properties of the text reader, on numbers and dates that are written here from known values."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kcmc_jax.tables.notation import KnownColumn
from kcmc_jax.tables.table import Table
from tests.analysis.stages import data_of, sample_of
from tests.analysis.tables import N, two_arms

AMOUNTS = st.builds(
    lambda digits, places: Decimal(digits).scaleb(-places),
    st.integers(-999, 999) | st.integers(1000, 999_999) | st.integers(-(10**9), 10**9),
    st.sampled_from([0, 0, 1, 2, 3]),
)
STYLES = st.tuples(
    st.sampled_from([".,", ". ", ".'", ".", ",.", ", ", ",\u202f", ","]),
    st.sampled_from(["{}", "{} €", "${}", "{} kg"]),
)
DATES = st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1))
DATE_STYLES = st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%F"])


def write(amount, style):
    (decimal_mark, *thousands), template = style
    marks = {ord("."): decimal_mark, ord(","): "".join(thousands)}
    return template.format(f"{amount:,f}".translate(marks))


def read(words, source="v"):
    """The column, or None if it is refused with its name."""
    try:
        return Table({"v": words}).column(source, "v")
    except ValueError as error:
        if "column 'v'" not in str(error):
            raise
        return None


@settings(max_examples=400)
@given(st.lists(AMOUNTS, min_size=1, max_size=4), STYLES)
def test_a_number_is_read_as_its_writer_meant_it_or_not_in_silence(amounts, style):
    column = read([write(amount, style) for amount in amounts])
    if column is not None and column.unclear is None:
        assert column.values.tolist() == list(map(float, amounts))
    telling = [*amounts, Decimal("0.5")]
    assert read([write(x, style) for x in telling]).values.tolist() == list(map(float, telling))


@settings(max_examples=200)
@given(st.lists(DATES, min_size=1, max_size=3), DATE_STYLES)
def test_a_date_is_refused_only_if_the_column_can_be_read_both_ways(dates, style):
    column = read([date.strftime(style) for date in dates])
    swappable = all(x.day <= 12 for x in dates) and any(x.day != x.month for x in dates)
    if swappable and "%m" in style:
        assert column is None
    else:
        assert column.values.tolist() == [(x - dt.date(1970, 1, 1)).days for x in dates]


NUMBER_WORDS = st.builds(write, AMOUNTS, STYLES)
DATE_WORDS = st.builds(dt.date.strftime, DATES, DATE_STYLES)


@settings(max_examples=400)
@given(st.data(), st.sampled_from([NUMBER_WORDS, DATE_WORDS, NUMBER_WORDS | AMOUNTS.map(float)]))
def test_a_new_row_is_never_read_differently_beside_other_rows(data, words):
    if (trained := read([data.draw(words)])) is None:
        return
    source, row = KnownColumn("v", trained.notation), data.draw(words)
    tables = [[row], *([row, data.draw(words)] for _ in range(4))]
    assert len({found.values[0] for x in tables if (found := read(x, source))}) <= 1


@settings(max_examples=200)
@given(st.lists(AMOUNTS, min_size=1, max_size=3), STYLES)
def test_a_new_row_in_the_training_style_is_read_alone(amounts, style):
    source = KnownColumn("v", read([write(Decimal("0.5"), style)]).notation)
    for amount in amounts:
        assert read([write(amount, style)], source).values.tolist() == [float(amount)]


def test_new_dates_cannot_settle_their_own_order():
    source = KnownColumn("v", read(["2024-01-02"]).notation)
    assert read(["13/02/2024"], source).values == read(["2024-02-13"]).values
    with pytest.raises(ValueError, match=r"'01/02/2024'.*the training rows do not settle"):
        Table({"v": ["01/02/2024", "13/02/2024"]}).column(source, "v")


def test_three_decimals_on_every_row_keep_their_point_with_a_warning():
    sample = sample_of(two_arms() | {"y": np.resize(["1.200", "35.500"], N)})
    data = sample.data
    assert sample.outcome.values[:2].tolist() == [1.2, 35.5]
    assert "'1.200', in column 'y', was read as a decimal point" in data.warnings[0]


@pytest.mark.parametrize("labels", [("10³", "10⁴"), ("1½", "2½"), ("103", "10³")])
def test_raised_digits_and_fractions_stay_labels(labels):
    table = two_arms() | dict.fromkeys(["t", "x1"], np.resize(labels, N))
    data = data_of(table)
    assert data.arms.labels == data.encoder.covariates[0].categories == labels
