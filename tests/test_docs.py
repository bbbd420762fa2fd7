"""The manual runs: each page's Python blocks in order, in a new process with no network."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.marks import slow_unless

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

PREAMBLE = """
import os, sys
os.environ["MPLBACKEND"] = "Agg"

def no_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise RuntimeError("The manual's examples must not use the network.")

sys.addaudithook(no_network)
"""


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.parametrize(
    "page",
    slow_unless(filter(code_of, PAGES), lambda page: page.name == "README.md"),
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(PREAMBLE + code_of(page), "utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
