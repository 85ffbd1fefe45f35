"""Input files with placeholders, filled in by Jinja2."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import jinja2.meta
import numpy as np

from bupdate.errors import ModelError, SettingError
from bupdate.runs.external.reader import decode

_SUFFIXES = (".j2", ".jinja", ".jinja2", ".template", ".tmpl", ".tpl")


def load(templates: Any) -> dict[str, str]:
    """Each template's text, by the name of the file that it becomes."""
    if not isinstance(templates, Mapping):
        paths = as_paths("templates", templates)
        templates = {path.stem if path.suffix in _SUFFIXES else path.name: path for path in paths}
        if len(templates) < len(paths):
            raise SettingError("Two templates would make files of the same name. Give a dict.")
    texts = {}
    for name, source in templates.items():
        name = inside("A template's name", name)
        if isinstance(source, str) and any(mark in source for mark in ("{{", "{%", "\n")):
            texts[name] = source
        elif isinstance(source, str | os.PathLike) and Path(source).is_file():
            texts[name] = decode(Path(source).read_bytes())
        else:
            raise SettingError(
                f"The template for {name!r} is {source!r}, which is neither a file nor text with "
                "placeholders. Give templates={name in the run's folder: path or text}."
            )
    return texts


def as_paths(setting: str, given: Any) -> list[Path]:
    try:
        return [Path(item) for item in ([given] if isinstance(given, str | os.PathLike) else given)]
    except TypeError:
        raise SettingError(f"{setting} must be a list of paths, not {given!r}.") from None


def inside(what: str, name: Any) -> str:
    if (
        not isinstance(name, str | os.PathLike)
        or Path(name).is_absolute()
        or ".." in Path(name).parts
    ):
        raise SettingError(f"{what} must be a path inside the run's folder, not {name!r}.")
    return os.fspath(name)


def placeholders(name: str, text: str) -> set[str]:
    try:
        return jinja2.meta.find_undeclared_variables(_environment("\n").parse(text))
    except jinja2.TemplateSyntaxError as error:
        raise SettingError(f"Template {name!r}, line {error.lineno}: {error.message}") from None


def render(name: str, text: str, values: Mapping[str, Any]) -> str:
    try:
        return _compiled(text).render(values)
    except jinja2.UndefinedError as error:
        raise ModelError(
            f"Template {name!r} has an unknown placeholder: {error.message}. The solver was "
            f"called with: {', '.join(values) or 'nothing'}."
        ) from None
    except (TypeError, ValueError) as error:
        raise ModelError(f"Template {name!r} cannot be filled in: {error}") from error


def fixed(value: float, width: int) -> str:
    """Exactly `width` characters, with a decimal point and as many digits as will fit."""
    value = float(value + 0)  # adding makes an unknown placeholder raise
    texts = [f"{value:#.{digits}{kind}}" for digits in range(17) for kind in "fE"]
    texts += [text.replace("E+0", "E+").replace("E-0", "E-") for text in texts]
    fitting = [text for text in texts if len(text) <= width]
    if not fitting or (value and not any(map(float, fitting))):
        raise ValueError(f"{value} does not fit in {width} characters")
    return min(fitting, key=lambda text: abs(float(text) - value)).rjust(width)


def _in_full(value: Any) -> Any:
    """NumPy prints eight digits of an array, and leaves out the middle of a long one."""
    if isinstance(value, np.ndarray) and value.ndim:
        return ("\n" if value.ndim > 1 else " ").join(str(_in_full(item)) for item in value)
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


@functools.lru_cache(maxsize=64)
def _compiled(text: str) -> jinja2.Template:
    return _environment("\r\n" if "\r\n" in text else "\n").from_string(text)


def _environment(newline: Any) -> jinja2.Environment:
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined,
        finalize=_in_full,
        keep_trailing_newline=True,
        trim_blocks=True,
        lstrip_blocks=True,
        newline_sequence=newline,
    )
    environment.filters["fixed"] = fixed
    return environment
