"""The tests use an editable install, which hides what a wheel would lack."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def test_a_wheel_holds_every_file():
    for package, folder in SETUP["package-dir"].items():
        for path in (ROOT / folder).rglob("[!.]*.*"):
            if "__pycache__" not in path.parts:
                owner = ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
                patterns = ["*.py", *SETUP["package-data"].get(owner, [])]
                assert owner in SETUP["packages"], path
                assert any(map(path.match, patterns)), path


def test_no_two_modules_share_a_name():
    names = [path.name for path in (ROOT / "bupdate").rglob("[!_]*.py")]
    assert len(set(names)) == len(names)
