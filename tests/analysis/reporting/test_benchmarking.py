"""A covariate's strength is read from most rows, so that noise does not pass for a confounder."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import kcmc_jax as kcmc
from tests.analysis.field import answer, plain_study, rotterdam

TUMOURS = ["age", "meno", "size", "grade", "nodes", "pgr", "er", "chemo"]


@pytest.mark.parametrize("seed", range(3))
def test_a_random_column_is_weak_on_a_real_table(seed):
    table = rotterdam().query("nodes > 0")
    table = table.assign(noise=np.random.default_rng(seed).normal(size=len(table)))
    strengths = answer(table, [*TUMOURS, "noise"], keep_missing=True).calibrate()
    assert strengths["noise"].gamma < 1.5
    assert list(strengths).index("noise") > list(strengths).index("size")


def test_the_first_column_and_the_plot_use_the_stable_quantile():
    report = answer(plain_study(), model=kcmc.Tan([1, 5]))
    strengths = report.calibrate()
    stable = strengths["x"].quantiles[0.95]
    # The log odds move by 0.7x, and 95% of rows have |x| < 1.96.
    assert np.log(stable) == pytest.approx(0.7 * 1.96, rel=0.2)
    assert strengths["x"].gamma > 1.5 * stable
    assert strengths.to_pandas()["gamma"]["x"] == strengths["x"].gamma
    assert str(strengths).splitlines()[1].split()[:2] == ["x", f"{stable:.2f}"]
    ax = report.plot(Figure().add_subplot())
    assert [stable] in [list(line.get_xdata()) for line in ax.lines]
