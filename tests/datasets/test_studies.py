import hashlib
import os
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pooch
import pytest
from scipy.special import expit

from kcmc_jax.datasets import load_rhc, load_union, studies
from tests.oracle import logit

# A craftsman to keep, then a student, a manager and a man with no wage.
SURVEY = b"""a,b,c,d,e,f,g,h,i,j,k,l,m
1,19,2,7,1,0,1,0,9,239,401,1,500
2,19,2,7,1,0,1,1,-4,239,973,1,500
3,19,2,7,1,0,1,0,-4,239,245,1,500
4,19,2,7,1,0,1,0,-4,239,973,1,-4
"""


def real(name):
    folder = os.environ.get("KCMC_JAX_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"set KCMC_JAX_DATA to a folder that holds {name}")


def test_union_study_gives_the_known_estimates():
    real("union1978.csv")
    table = load_union()
    y, t = table.pop("log_wage"), table.pop("union")
    x = np.column_stack(list(table.values()))
    assert (x.shape, t.sum()) == ((667, 8), 307)
    chances = expit(np.outer(logit(x, t), [-1, 1]))
    control, treated = (np.column_stack([1 - t, t]) / chances).T
    assert np.mean((treated - control) * y) == pytest.approx(0.07130, abs=1e-5)
    hajek = np.average(y, weights=treated) - np.average(y, weights=control)
    assert hajek == pytest.approx(0.22689, abs=1e-5)


def test_rhc_study_is_about_survival_and_keeps_none_as_a_category():
    real("rhc.csv")
    table = load_rhc()
    assert {column.shape for column in table.values()} == {(5735,)}
    assert (len(table), table["rhc"].sum()) == (54, 2184)
    assert table["survived"][table["rhc"] == 1].mean() < table["survived"].mean()
    assert "None" in table["cat2"]


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Pin the union study to a small file on a loopback server, and return that file."""
    (site := tmp_path / "site").mkdir()
    (file := site / "union1978.csv").write_bytes(SURVEY)
    with HTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{file.name}"
        pinned = replace(studies._UNION, url=url, sha256=hashlib.sha256(SURVEY).hexdigest())
        monkeypatch.setattr(studies, "_UNION", pinned)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("KCMC_JAX_DATA", raising=False)
        yield file
        server.shutdown()


def test_a_download_is_recoded_and_kept(served):
    table = load_union()
    assert [table[name].tolist() for name in ("age", "education", "labourer")] == [[31], [9], [0]]
    served.unlink()
    assert load_union()["log_wage"] == pytest.approx([np.log(500)])


@pytest.mark.parametrize(
    ("spoil", "cause"), [(Path.unlink, "404"), (lambda file: file.write_text("x"), "SHA256")]
)
def test_a_failed_download_says_where_to_put_the_file(served, tmp_path, spoil, cause):
    spoil(served)
    with pytest.raises(OSError, match=f"(?s){cause}.*KCMC_JAX_DATA") as error:
        load_union()
    assert str(tmp_path / "cache" / served.name) in str(error.value)
    assert not list((tmp_path / "cache").iterdir())


def test_a_path_comes_before_the_variable_and_that_before_a_download(served, tmp_path, monkeypatch):
    monkeypatch.setenv("KCMC_JAX_DATA", str(tmp_path))
    (tmp_path / served.name).write_bytes(SURVEY.replace(b"1,19", b"1,20"))
    with pytest.warns(UserWarning, match="differs from the published"):
        assert load_union()["age"] == [32]
    assert load_union(served)["age"] == load_union(str(served.parent))["age"] == [31]
    with pytest.raises(FileNotFoundError, match="nowhere"):
        load_union(tmp_path / "nowhere")
    assert not (tmp_path / "cache").exists()


@pytest.mark.filterwarnings("ignore:.*differs from the published")
@pytest.mark.parametrize(
    ("load", "content", "message"),
    [
        (load_union, b"", "no rows"),
        (load_union, SURVEY[:-9], "line 5 .* 11 fields"),
        (load_union, SURVEY.replace(b"500", b"n/a"), "column 'm' is not numeric"),
        (load_union, SURVEY.replace(b"500", b"nan"), "column 'm' is not numeric"),
        (load_rhc, SURVEY, "13 fields, not 54"),
        (load_rhc, (",".join(map(str, range(54))) + "\n").encode() * 2, "lacks the columns"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, load, content, message):
    (file := tmp_path / "wrong.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load(file)
