"""The page for a colleague, the curve that is drawn, and benchmarks of groups of covariates."""

import base64
from html.parser import HTMLParser
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import kcmc_jax as kcmc
from tests.analysis.tables import N, quick, run, two_arms, unwarned

DATA = two_arms()
HOSTILE = "<script>alert('$1 & $2')</script>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_and_users_text_stays_text(tmp_path):
    table = {HOSTILE: DATA["y"], "t": DATA["t"], f"é{HOSTILE}": DATA["x1"]}
    options = {"estimator": "normalized", "features": (), "cluster": np.arange(N) % 8}
    report = unwarned(kcmc.analyze, table, HOSTILE, "t", [f"é{HOSTILE}"], progress=False, **options)
    report.to_html(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in page.tags
    for text in (
        report.estimand,
        f"é{HOSTILE}",
        *report.warnings,
        str(report.breakdown()),
        "Assumptions",
        "seed",
    ):
        assert text in page.text
    images = [base64.b64decode(x.removeprefix("data:image/png;base64,")) for x in page.sources]
    assert [image[1:4] for image in images] == [b"PNG"] * 3


def test_a_page_with_no_covariates_and_no_level(tmp_path):
    report = quick(DATA, [], model=kcmc.Box(0.5, 2))
    report.to_html(tmp_path / "report.html")
    assert len(Page((tmp_path / "report.html").read_text("utf-8")).sources) == 2
    with pytest.raises(FileNotFoundError, match="nowhere"):
        report.to_html(tmp_path / "nowhere" / "report.html")


def test_the_curve_between_two_levels_is_the_bound_and_no_chord():
    report = quick(DATA, model=kcmc.Tan([1, 10]), policy=kcmc.Always(1))
    x, y = report.plot(Figure().add_subplot(), covariates=0).lines[0].get_data()
    solved = quick(DATA, model=kcmc.Tan([1.2, 2.5, 6]), policy=kcmc.Always(1))
    assert np.interp(solved.levels, x, y) == pytest.approx(solved.lower, abs=0.003)


def test_labels_of_covariates_of_equal_strength_do_not_collide():
    noise = dict(zip("abcd", np.random.default_rng(1).normal(size=(4, N)), strict=True))
    ax = Figure((7, 4.5)).add_subplot()
    quick(DATA | noise, ["x1", *noise], model=kcmc.Tan([1, 9])).plot(ax, covariates=list(noise))
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 4
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.parametrize("analysis", [quick, run])
def test_related_covariates_look_weak_alone_and_strong_together(analysis):
    twin = DATA["x1"] + np.random.default_rng(1).normal(0, 0.05, N)
    report = analysis(DATA | {"twin": twin}, ["x1", "twin", "x2"], model=kcmc.Tan(1))
    found = report.calibrate(groups={"both": ["x1", "twin"]})
    alone = analysis(DATA, model=kcmc.Tan(1)).calibrate()["x1"].quantiles[0.9]
    assert found["both"].quantiles[0.9] == pytest.approx(alone, rel=0.1)
    assert np.log(found["x1"].quantiles[0.9]) < np.log(alone) / 2
    assert "both" not in report.calibrate()
    with pytest.raises(ValueError, match=r"groups\['both'\]: 'x9' is not among the covariates"):
        report.calibrate(groups={"both": ["x1", "x9"]})
    with pytest.raises(ValueError, match="'x1' is a covariate's name"):
        report.calibrate(groups={"x1": ["x1", "twin"]})
    with pytest.raises(TypeError, match="groups must map names to covariates"):
        report.calibrate(groups=["x1"])
