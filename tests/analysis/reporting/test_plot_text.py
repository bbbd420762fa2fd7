"""Users' names appear in plots as they were typed, whatever matplotlib's settings."""

import io

import matplotlib
import pytest
from matplotlib.figure import Figure

import kcmc_jax as kcmc
from kcmc_jax.analysis.reporting.plots.style import literal
from tests.analysis.tables import two_arms

OUTCOME = "cost in $ of $1"
COVARIATE = "$x_1$"


@pytest.fixture(scope="module")
def report():
    table = two_arms()
    table |= {OUTCOME: table["y"], COVARIATE: table["x1"]}
    return kcmc.analyze(table, OUTCOME, "t", [COVARIATE, "x2"], model=kcmc.Tan(2), features=())


@pytest.mark.parametrize("when_made", [False, True])
@pytest.mark.parametrize("when_drawn", [False, True])
@pytest.mark.parametrize(("plot", "name"), [("plot_weights", OUTCOME), ("plot_balance", COVARIATE)])
def test_dollars_are_drawn_as_typed(report, when_made, when_drawn, plot, name):
    with matplotlib.rc_context({"text.parse_math": when_made}):
        ax = Figure().add_subplot()
        ax.get_yticklabels()
    with matplotlib.rc_context({"text.parse_math": when_drawn}):
        getattr(report, plot)(ax)
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(drawing, format="svg")
    assert f">{name}</text>" in drawing.getvalue()


def test_text_is_escaped_for_tex():
    with matplotlib.rc_context({"text.usetex": True}):
        assert literal("5% of R&D_$ at Γ") == r"5\% of R\&D\_\$ at $\Gamma$"
