"""Input files with placeholders, filled in by Jinja2. All else in them is kept as it is."""

from __future__ import annotations

import functools
import itertools
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import jinja2
import jinja2.meta
from jinja2 import nodes

from bupdate.core.errors import ModelError, SettingError
from bupdate.simulators.external.formats import fixed, free
from bupdate.tables import encodings

BRACES = ("{{", "}}")
_SUFFIXES = (".j2", ".jinja", ".jinja2", ".template", ".tmpl", ".tpl")
_SCRIPTS = (".tcl", ".sh", ".bash")
_RETURN = "\x1c"  # stands for CR: Jinja takes it for white space, and not for a line's end
_REMEDY = (
    "If those braces are the file's own, as in Tcl or shell, put them between {% raw %} and "
    '{% endraw %}, or choose other marks with delimiters=("<<", ">>").'
)


@dataclass(frozen=True)
class Template:
    name: str
    text: str
    delimiters: tuple[str, str] = BRACES
    encoding: tuple[str, bool] = ("utf-8", False)
    executable: bool = False

    def placeholders(self) -> set[str]:
        """Also refuses what is not a template, or would lose some of its text."""
        if self.delimiters == BRACES:
            self._look_for_own_braces()
        try:
            return jinja2.meta.find_undeclared_variables(_parsed(self))
        except jinja2.TemplateSyntaxError as error:
            raise SettingError(f"{self._place(error.lineno)}: {error.message} {_REMEDY}") from None

    def render(self, values: Mapping[str, Any]) -> str:
        try:
            return _compiled(self).render(values).replace(_RETURN, "\r")
        except jinja2.UndefinedError as error:
            raise ModelError(
                f"Template {self.name!r} has an unknown placeholder: {error.message}. The solver "
                f"was called with: {', '.join(values) or 'nothing'}. {_REMEDY}"
            ) from None
        except (TypeError, ValueError, jinja2.TemplateError) as error:
            raise ModelError(f"Template {self.name!r} cannot be filled in: {error}") from error

    def write(self, folder: Path, text: str) -> None:
        path = folder / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a support file of the same name may be read-only
        path.write_bytes(encodings.encode(text, *self.encoding))
        if self.executable or text.startswith("#!"):
            path.chmod(0o755)

    @property
    def marks(self) -> tuple[str, str, str, str, str, str]:
        """What opens and closes a statement, a placeholder and a comment."""
        start, end = ("{", "}") if self.delimiters == BRACES else self.delimiters
        return f"{start}%", f"%{end}", *self.delimiters, f"{start}#", f"#{end}"

    def tags(self) -> list[re.Match[str]]:
        """Its statements, placeholders and comments, each in the group of that name."""
        marks = [re.escape(mark) for mark in self.marks]
        raw, end = (rf"{marks[0]}[-+]?\s*{word}\s*[-+]?{marks[1]}" for word in ("raw", "endraw"))
        pattern = re.compile(
            rf"(?P<statement>{marks[0]}.*?{marks[1]})|(?P<comment>{marks[4]}.*?{marks[5]})"
            rf"|(?P<placeholder>{marks[2]}.*?{marks[3]})",
            re.S,
        )
        found, place = [], 0
        while tag := pattern.search(self.text, place):
            found.append(tag)
            closing = re.fullmatch(raw, tag[0]) and re.compile(end).search(self.text, tag.end())
            place = closing.start() if closing else tag.end()
        return found

    def _look_for_own_braces(self) -> None:
        script = self.name.endswith(_SCRIPTS) or self.text.startswith("#!")
        for tag in self.tags():
            before = self.text[: tag.start()] if tag.lastgroup != "statement" else ""
            place = functools.partial(self._place, before.count("\n") + 1)
            depths = itertools.accumulate((c == "{") - (c == "}") for c in tag[0][2:-2])
            if tag["comment"] and (
                min(depths, default=0) < 0
                or "{#" in tag[0][2:]
                or re.match(r"\$\{#\S", before[-1:] + tag[0])
            ):
                raise SettingError(f"{place()}: {{# would hide all up to a later #}}. {_REMEDY}")
            inline = tag["comment"] and script and before.rpartition("\n")[2].strip()
            if inline or re.fullmatch(r"\{\{[-\d.][-+\d.eE\s]*\}\}", tag[0]):
                warnings.warn(f"{place()}: {tag[0]:.40} is read as Jinja. {_REMEDY}", stacklevel=1)

    def _place(self, line: int) -> str:
        text = (self.text.split("\n") + [""] * line)[line - 1].strip()
        return f"Template {self.name!r}, line {line}, `{text:.60}`"


def load(templates: Any, delimiters: tuple[str, str]) -> list[Template]:
    if not isinstance(templates, Mapping):
        paths = as_paths("templates", templates)
        templates = {path.stem if path.suffix in _SUFFIXES else path.name: path for path in paths}
        if len(templates) < len(paths):
            raise SettingError("Two templates would make files of the same name. Give a dict.")
    loaded = []
    for name, source in templates.items():
        name, marks = inside("A template's name", name), (delimiters[0], "{%", "\n")
        if isinstance(source, str) and any(mark in source for mark in marks):
            loaded.append(Template(name, source, delimiters))
        elif isinstance(source, str | os.PathLike) and os.path.isfile(source):
            data, executable = Path(source).read_bytes(), os.access(source, os.X_OK)
            text, encoding = encodings.decode(data), encodings.encoding_of(data)
            loaded.append(Template(name, text, delimiters, encoding, executable))
        else:
            raise SettingError(
                f"The template for {name!r} is {source!r}, which is neither a file nor text with "
                "placeholders. Give templates={name in the run's folder: path or text}."
            )
    return loaded


def as_delimiters(given: Any) -> tuple[str, str]:
    pair = isinstance(given, list | tuple) and len(given) == 2
    if not (pair and all(isinstance(mark, str) and mark.strip() for mark in given)):
        raise SettingError(f'delimiters must be two marks, such as ("<<", ">>"), not {given!r}.')
    return given[0], given[1]


def as_paths(setting: str, given: Any) -> list[Path]:
    try:
        return [Path(item) for item in ([given] if isinstance(given, str | os.PathLike) else given)]
    except TypeError:
        raise SettingError(f"{setting} must be a list of paths, not {given!r}.") from None


def inside(what: str, name: Any) -> str:
    """Judged as a path of Windows, whose rules take in those of POSIX."""
    path = PureWindowsPath(name) if isinstance(name, str | os.PathLike) else None
    if path is None or path.anchor or ".." in path.parts:
        raise SettingError(f"{what} must be a path inside the run's folder, not {name!r}.")
    return os.fspath(name)


def _without_tag_lines(template: Template) -> str:
    """A line of nothing but statements and comments leaves nothing.

    Its line break moves inside the last tag, so that errors still have the right line numbers.
    """
    pieces, text = [""], template.text
    tags = [tag for tag in template.tags() if not tag["placeholder"]]
    for start, tag in zip([0, *(tag.end() for tag in tags)], tags):
        pieces[-1:] = text[start : tag.start()], tag[0], ""
    pieces[-1] = text[tags[-1].end() :] if tags else text
    first, fresh = 1, True  # the first tag of the current line; and whether a line began before it
    for i in range(1, len(pieces), 2):
        if i + 2 < len(pieces) and not pieces[i + 1].strip(" \t"):
            continue
        lead = pieces[first - 1].rstrip(" \t")
        starts = lead.endswith(("\n", "\r")) or (fresh and not lead)
        ending = re.match(r"[ \t]*(\r\n|\n|\r|\Z)", pieces[i + 1])
        kept = pieces[first].startswith("+", len(template.marks[0]))
        closer = len(template.marks[1]) + (pieces[i][-len(template.marks[1]) - 1] in "+-")
        if fresh := bool(starts and ending and not kept and pieces[i][-closer] != "+"):
            assert ending
            pieces[first - 1 : i : 2] = [lead] + [""] * ((i - first) // 2)
            pieces[i] = pieces[i][:-closer] + ending[1] + pieces[i][-closer:]
            pieces[i + 1] = pieces[i + 1][ending.end() :]
        first = i + 2
    return "".join(pieces)


@functools.lru_cache(maxsize=64)
def _parsed(template: Template) -> nodes.Template:
    ending = re.search(r"\r\n|\n|\r", template.text)
    newline = ending[0] if ending else "\n"
    environment = jinja2.Environment(
        *template.marks,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: re.sub(r"\r?\n", newline, free(value)),
        keep_trailing_newline=True,
    )
    environment.filters |= {"fixed": fixed, "string": free, "join": _join}
    tree = environment.parse(_without_tag_lines(template).replace("\r", _RETURN))
    for joined in tree.find_all(nodes.Concat):
        joined.nodes = [nodes.Filter(part, "string", [], [], None, None) for part in joined.nodes]
    tree.set_lineno(1).set_environment(environment)
    return tree


@functools.lru_cache(maxsize=64)
def _compiled(template: Template) -> jinja2.Template:
    tree = _parsed(template)
    assert tree.environment
    return tree.environment.from_string(tree)


@jinja2.pass_environment
def _join(environment: jinja2.Environment, values: Any, d: Any = "", attribute: Any = None) -> str:
    if attribute is not None:
        values = map(jinja2.filters.make_attrgetter(environment, attribute), values)
    return str(d).join(map(free, values))
