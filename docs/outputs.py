"""Runs the manual's code, and puts what each block prints and draws below it.

This is a hook of MkDocs. The blocks marked `python` on a page share a session, in an empty folder.
An `assert` is run but not shown, and an analysis that does not converge fails the build. As a
script, it renews the outputs that the README and the first page keep for readers of the source.
"""

import base64
import hashlib
import logging
import os
import re
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n<!-- output -->.*?<!-- end -->\n)?", re.S)
_NEEDS = re.compile(r"<!-- needs (\w+) -->")
_SETUP = """
import os, warnings
os.environ["OMP_NUM_THREADS"] = "1"
import bupdate, pandas
warnings.simplefilter("error", bupdate.ConvergenceWarning)
pandas.set_option("display.width", 100, "display.max_columns", 20)
%config InlineBackend.figure_format = "retina"
"""
_MEMORY = joblib.Memory(ROOT / ".docs_cache", verbose=0)


@_MEMORY.cache
def _executed(blocks: list[str], source: str) -> list[tuple[str, list[str]]]:
    """Each block's text, and its pictures in base 64. `source` only keys the cache."""
    cells = [nbformat.v4.new_code_cell(code) for code in (_SETUP, *blocks)]
    with tempfile.TemporaryDirectory() as folder:
        notebook = nbformat.v4.new_notebook(cells=cells)
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        settings = Config(KernelManager=sockets)
        NotebookClient(
            notebook, config=settings, resources={"metadata": {"path": folder}}
        ).execute()
    return [
        (
            "".join(out.text for out in cell.outputs if out.get("name") == "stdout"),
            [out.data["image/png"] for out in cell.outputs if "image/png" in out.get("data", {})],
        )
        for cell in notebook.cells[1:]
    ]


def _outputs(markdown: str) -> list[tuple[str, list[str]]]:
    blocks = _BLOCK.findall(markdown)
    if missing := [name for name in _NEEDS.findall(markdown) if not shutil.which(name)]:
        logging.getLogger("mkdocs").info(f"A page shows no outputs, for want of {missing[0]}.")
    if missing or not blocks:
        return [("", [])] * len(blocks)
    patterns = "bupdate/**/*.py", "models/*.py", "models/*.j2", "constraints.txt"
    files = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return _executed(blocks, hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest())


def with_outputs(markdown: str, link=lambda png: f"data:image/png;base64,{png}") -> str:
    outputs = iter(_outputs(markdown))

    def shown(block: re.Match) -> str:
        text, pictures = next(outputs)
        code = re.sub(r"^assert .*\n", "", block[1], flags=re.M)
        parts = [f"```text\n{text.rstrip()}\n```"] * bool(text.strip())
        parts += [f"![What this code draws]({link(png.strip())})" for png in pictures]
        below = "\n\n".join(["\n<!-- output -->", *parts, "<!-- end -->\n"]) if parts else ""
        return f"```python\n{code}```\n{below}"

    return _BLOCK.sub(shown, markdown)


def on_files(files, config):
    pages = [page.content_string for page in files if page.src_uri.endswith(".md")]
    with ThreadPoolExecutor(min(joblib.cpu_count(), 4)) as pool:
        list(pool.map(_outputs, sorted(pages, key=lambda page: -page.count("```python"))))


def on_page_markdown(markdown, page, config, files):
    return with_outputs(markdown) if page.file.src_uri.endswith(".md") else markdown


def _renew(page: Path, picture: Path) -> None:
    def link(png: str) -> str:
        picture.write_bytes(base64.b64decode(png))
        return picture.relative_to(page.parent).as_posix()

    page.write_text(with_outputs(page.read_text("utf-8"), link), "utf-8")


if __name__ == "__main__":
    for name in ("README.md", "docs/index.md"):
        _renew(ROOT / name, ROOT / "docs" / "frame.png")
