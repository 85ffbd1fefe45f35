"""The manual names all that is public. Its own build runs the guides' code."""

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
def test_the_readme_shows_what_its_code_prints(tmp_path, monkeypatch):
    idata = run(ROOT / "README.md", tmp_path, monkeypatch)["idata"]
    shown, k = (ROOT / "README.md").read_text(encoding="utf-8"), idata.posterior["k"]
    assert bupdate.report(idata).converged and bupdate.report(idata).fits
    # Another processor takes other runs, so the two agree only as right answers do.
    log_evidence = float(re.search(r"^log evidence (\S+)", shown, re.M)[1])
    assert log_evidence == pytest.approx(bupdate.evidence(idata).log, abs=0.25)
    means = [*map(float, re.findall(r"^k\[\d] +(\S+)", shown, re.M))]
    assert (abs(k.mean(("chain", "draw")) - means) < 0.2 * k.std(("chain", "draw"))).all()


def test_the_readme_and_the_first_page_show_one_problem():
    assert code_of(ROOT / "README.md") == code_of(ROOT / "docs" / "index.md")


def test_every_function_in_the_reference_has_an_example():
    for entry in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("::: ")[1:]:
        name, _, below = entry.partition("\n")
        assert name in below or not name.removeprefix("bupdate.").islower(), name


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
