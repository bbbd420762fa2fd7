"""The digits of printed numbers."""

import numpy as np
import pytest

from kcmc_jax.analysis.reporting.display import digits_for
from tests.analysis.stages import data_of, sample_of
from tests.analysis.tables import doses, two_arms


@pytest.mark.parametrize(
    ("error", "value", "text"),
    [
        (0.05, -0.0004, "0.000"),
        (300.0, -0.4, "0"),
        (1e-10, -0.0, "0.00e+00"),
        (0.0, -0.0, "0"),
        (0.05, -0.0006, "-0.001"),
        (300.0, -1234.4, "-1,234"),
    ],
)
def test_only_a_number_that_shows_a_digit_has_a_sign(error, value, text):
    assert digits_for(error, error)(value) == text


def test_a_negative_zero_in_the_table_reaches_no_message():
    table = two_arms()
    table["y"] = -1.0 * (table["y"] > 2)
    assert f"{sample_of(table).outcome.values.max():g}" == "0"
    table = doses()
    table["t"] = -np.maximum(table["t"], 0.0)
    assert "a spike at 0," in " ".join(data_of(table, continuous=True).notes)
