"""A model and its data, from the command line."""

import argparse
import ast
import importlib
import json
import runpy
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bupdate.cli.arguments import bundled
from bupdate.core.advice import explain
from bupdate.core.errors import BupdateError, ModelError, SettingError
from bupdate.model.execution.binding import Bound, bind
from bupdate.model.priors.conversion import as_tensor
from bupdate.tables.reader import read_numbers
from bupdate.tables.selection import Selection


class Loaded(NamedTuple):
    model: Callable[..., Any]
    args: list[Any]
    kwargs: dict[str, Any]
    limit_state: str | None
    """As its file names it, in LIMIT_STATE."""
    files: list[Path]
    """Those that were read."""

    @property
    def bound(self) -> Bound:
        return bind(self.model, self.args, self.kwargs)


def load(options: argparse.Namespace) -> Loaded:
    source, colon, name = options.model.rpartition(":")
    if not colon or not name.isidentifier():
        source, name = options.model, "model"
    contents = _contents(source)
    if not callable(contents.get(name)):
        raise SettingError(f"{source} has no function {name!r}. Name one: {source}:FUNCTION.")
    loaded = Loaded(contents[name], [], {}, contents.get("LIMIT_STATE"), [Path(source)])
    for given in options.data:
        key, equals, text = given.partition("=")
        if equals and key.isidentifier():
            loaded.kwargs[key] = _value(text, loaded.files, options.decimal)
        else:
            loaded.args.append(_value(given, loaded.files, options.decimal))
    try:
        _ = loaded.bound
    except ModelError as error:
        cause = str(error).partition(". Pass them")[0]
        raise SettingError(f"{cause}. Give each with --data NAME=FILE, or NAME=NUMBERS.") from None
    return loaded


def _contents(source: str) -> dict[str, Any]:
    if source in bundled():
        return vars(importlib.import_module(f"bupdate.models.{source}"))
    if not (source.endswith(".py") and Path(source).is_file()):
        raise SettingError(
            f"{source!r} is neither a Python file nor a bundled model. Give file.py:function, "
            f"or one of: {', '.join(bundled())}."
        )
    sys.path.insert(0, str(Path(source).resolve().parent))  # as Python does for a script
    try:
        return runpy.run_path(str(Path(source).resolve()), run_name="bupdate_model")
    except BupdateError:
        raise
    except Exception as error:
        raise ModelError(explain(error)) from error


def _value(text: str, files: list[Path], decimal: str | None) -> Any:
    """Numbers become a tensor. One number, True, False and words stay as they are."""
    file, _, column = (text, "", "") if Path(text).is_file() else text.rpartition(":")
    if file and (path := Path(file)).is_file():
        files.append(path)
        try:
            return as_tensor(_read(path, column, decimal))
        except (OSError, TypeError, ValueError) as error:
            raise (
                error if isinstance(error, BupdateError) else SettingError(f"{path}: {error}")
            ) from None
    with suppress(ValueError, SyntaxError, TypeError):
        value = ast.literal_eval(text)
        return as_tensor(np.array(value, float)) if isinstance(value, list | tuple) else value
    if set(text) & set("./\\"):
        raise SettingError(f"--data {text}: there is no such file.")
    return text


def _read(path: Path, column: str, decimal: str | None) -> Any:
    if path.suffix == ".npy" and not column:
        return np.load(path)
    if path.suffix == ".json" and not column:
        return np.array(json.loads(path.read_bytes()), float)
    columns = (column,) if column else ()
    return read_numbers(path, selection=Selection(columns, decimal=decimal, typed=True))
