"""The manual's code runs, and the manual names all that is public."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bupdate
from bupdate.analysis import registry
from tests.helpers import LINEAR, assert_right, linear, solve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    """Blocks marked `py` need what a test does not have, and the page says so."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


def run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    plt.switch_backend("agg")
    (folder / "page.py").write_text(code_of(page), encoding="utf-8")
    names = runpy.run_path("page.py", run_name="__main__")
    plt.close("all")
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if "idata" in code_of(p)], ids=lambda p: p.name)
def test_the_examples_converge(page, tmp_path, monkeypatch):
    assert bupdate.report(run(page, tmp_path, monkeypatch)["idata"]).converged


def test_the_example_method_works(tmp_path, monkeypatch):
    kind = run(ROOT / "docs" / "architecture.md", tmp_path, monkeypatch)["Importance"]
    monkeypatch.setattr(registry, "UPDATING", [kind])
    assert_right(solve(linear(), method="importance"), LINEAR)


def test_every_public_name_loads_and_is_listed():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in bupdate.__all__:
        assert getattr(bupdate, name).__name__ == name
        assert re.search(rf"`@?{name}\b", listed), name
        assert f"::: bupdate.{name}\n" in reference, name


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(
        r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert heading in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]
