"""Whatever is lost whole with the dropped rows is named, with the cause."""

import numpy as np
import pytest

import kcmc_jax as kcmc
from kcmc_jax.intake import Intake, Needs, Roles
from kcmc_jax.tables.table import Table
from tests.analysis.stages import data_of
from tests.analysis.tables import COVARIATES, N, changed, doses, quick, three_arms, two_arms

DATA = two_arms() | {"w": np.ones(N), "site": np.arange(N) % 30}
CONTROL = DATA["t"] == 0
THREE, CHANCES = three_arms()
LAST = THREE["t"] == "c"
GROUP = DATA["x1"] > 0


def blanked(table, name, rows):
    return table | {name: np.where(rows, np.nan, table[name])}


@pytest.mark.parametrize("name", ["x2", "y", "w", "site", "p"])
def test_the_column_that_removed_an_arm_is_named_and_stray_gaps_are_not(name):
    table = blanked(blanked(DATA, name, CONTROL), "x1", np.arange(N) < 9)
    count = CONTROL.sum()
    cause = rf"arm 0 of column 't': of those {count} row\(s\), {count} have a missing value in "
    with pytest.raises(ValueError, match=rf"{cause}column '{name}'\. Only the arm 1 is left"):
        data_of(table, drop_missing=True, sample_weight="w", cluster="site", propensity="p")


def test_causes_that_share_an_arm_are_all_named():
    table = blanked(DATA, "x2", CONTROL & GROUP)
    with pytest.raises(ValueError, match="removed the arm 0") as error:
        data_of(table, drop_missing=True, sample_weight=~CONTROL | GROUP)
    assert f"{(CONTROL & GROUP).sum()} have a missing value in column 'x2'" in str(error.value)
    assert f"{(CONTROL & ~GROUP).sum()} have a sample_weight of 0" in str(error.value)


@pytest.mark.parametrize(
    "options",
    [
        {"policy": kcmc.ATE(treated="c", control="a")},
        {"policy": kcmc.ATT(treated="a", control="c")},
        {"policy": kcmc.Always("c")},
        {"policy": kcmc.Always("a"), "propensity": CHANCES},
    ],
)
def test_a_needed_arm_among_many_is_not_called_never_logged(options):
    with pytest.raises(ValueError, match=r"removed the arm 'c'.*missing value in column 'x2'"):
        quick(blanked(THREE, "x2", LAST), drop_missing=True, **options)


def test_an_arm_that_is_not_needed_is_noted():
    data = data_of(blanked(THREE, "x2", LAST), drop_missing=True, compared=("b", "a"))
    assert data.labels == ("a", "b")
    (note,) = data.losses
    assert note in data.notes
    assert "removed the arm 'c'" in note
    assert "column 'x2'" in note


def test_many_lost_arms_are_counted():
    arms = np.arange(N) % 20
    (note,) = data_of(DATA | {"t": arms}, sample_weight=arms < 2).losses
    assert "15 more arm(s) too: 5, 6," in note


def test_each_outcome_of_one_table_is_blamed_for_its_own_gaps():
    table = blanked(blanked(THREE | {"z": THREE["y"]}, "y", LAST), "z", LAST)
    intake = Intake(Table(table), Roles(treatment="t", covariates=COVARIATES, drop_missing=True))
    for name in "yz":
        view = intake.table.anew()
        data = intake.read(view, Needs(outcome=[view.named(name, "outcome")]))
        assert f"column '{name}'" in data.losses[0]


def test_an_emptied_subgroup():
    with pytest.raises(ValueError, match=r"removed the whole subgroup.*column 'x2'"):
        data_of(blanked(DATA, "x2", GROUP), drop_missing=True, subgroup=GROUP)


def test_an_arm_that_the_subgroup_lost():
    table = blanked(DATA, "x2", GROUP & CONTROL)
    cause = "removed the arm 0 of column 't' from the subgroup"
    with pytest.raises(ValueError, match=rf"{cause}.*column 'x2'"):
        quick(table, drop_missing=True, subgroup=GROUP)
    assert cause in data_of(table, drop_missing=True, subgroup=GROUP).losses[0]


def test_words_on_dropped_rows_are_not_read():
    words = np.where(np.arange(N) == 0, "unknown", np.where(GROUP, "yes", "no"))
    table = DATA | {
        "x2": changed(DATA["x2"], 0, np.nan),
        "g": words,
        "w": np.where(words == "unknown", words, "yes"),
    }
    assert len(data_of(table, drop_missing=True, subgroup="g", sample_weight="w")) == N - 1


@pytest.mark.parametrize("cluster", ["site", ["site", "w"]])
def test_clusters_reduced_to_one(cluster):
    with pytest.raises(ValueError, match=r"every cluster but one: of those 580 .* column 'x2'"):
        data_of(blanked(DATA, "x2", DATA["site"] > 0), drop_missing=True, cluster=cluster)


def test_doses_reduced_to_a_spike():
    table = doses()
    table["t"] = np.maximum(table["t"], 0)
    with pytest.raises(ValueError, match=r"all but 1 of the doses in column 't'.*column 'x2'"):
        data_of(blanked(table, "x2", table["t"] > 0), drop_missing=True, continuous=True)


def test_an_arm_that_is_kept_with_no_outcome():
    table = blanked(THREE, "y", LAST)
    with pytest.raises(ValueError, match=rf"'y' is missing on all {LAST.sum()} .* the arm 'c'"):
        data_of(table, keep_missing=True, compared=("c", "a"))
    assert len(data_of(table, keep_missing=True, compared=("b", "a"))) == N
