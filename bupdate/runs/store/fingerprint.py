"""Telling whether a simulator is still the one that made some stored runs."""

import ast
import dis
import functools
import hashlib
import inspect
import json
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from bupdate.simulators.external.program import Program
from bupdate.simulators.mark import Simulator
from bupdate.simulators.mode_pairing import pair_modes
from bupdate.simulators.values import is_tensor

_OURS = Path(__file__).parents[2]
_PAIR_MODES_THEN = Path(__file__).with_name("pair_modes_of_format_2.json")


@dataclass(frozen=True)
class Fingerprint:
    version: str
    source: str
    """Of its code, the user's functions that it calls, and the real numbers that these read."""
    switches: str
    """Of the integers, strings and paths that they read, which may be only counters or logs."""


def fingerprint(simulator: Simulator) -> Fingerprint:
    return _of(simulator, None)


def earlier_fingerprints(simulator: Simulator) -> list[Fingerprint]:
    """As format 2 had them if bupdate ran from a checkout, and took its own code for the user's.

    That was the text of `pair_modes`; but as `bupdate.pair_modes`, only once that had been loaded.
    """
    return [_of(simulator, how) for how in ("imported", "loaded")]


def _of(simulator: Simulator, earlier: str | None) -> Fingerprint:
    digests = {True: hashlib.sha256(), False: hashlib.sha256()}
    for decisive, part in _parts(simulator.function, {}, earlier, top=True):
        digests[decisive].update(repr(part).encode())
    return Fingerprint(
        repr(simulator.version), digests[True].hexdigest(), digests[False].hexdigest()
    )


def _parts(
    value: Any, seen: dict[int, object], earlier: str | None, top: bool = False
) -> Iterator[tuple[bool, object]]:
    """Whatever cannot be looked into, such as a proxy or a sparse tensor, counts for nothing."""
    if type(value) is Program and id(value) not in seen:  # it speaks for itself
        seen[id(value)] = value
        yield from ((True, part) for part in value.identity())
        yield from _parts_within(value.output, seen, earlier, top)
    with suppress(Exception):
        if isinstance(value, float | np.floating):
            yield True, float(value)
        elif isinstance(value, int | str | PurePath | np.integer):
            yield False, str(value)
        elif is_tensor(value) or isinstance(value, np.ndarray):
            array = value.detach().cpu().numpy() if is_tensor(value) else value
            if array.dtype.kind in "biuf":
                yield array.dtype.kind == "f", hashlib.sha256(array.tobytes()).hexdigest()
        elif id(value) not in seen:
            seen[id(value)] = value
            yield from _parts_within(value, seen, earlier, top)


def _parts_within(
    value: Any, seen: dict[int, object], earlier: str | None, top: bool
) -> Iterator[tuple[bool, object]]:
    if isinstance(value, FunctionType) and (top or _is_the_users(value)):
        yield True, _source(value)
    elif earlier and value is pair_modes:
        yield True, json.loads(_PAIR_MODES_THEN.read_bytes())
    for part in _members(value, top, earlier == "loaded"):
        inner = top and callable(part) and not isinstance(value, FunctionType)
        yield from _parts(part, seen, earlier, inner)


def _members(value: Any, top: bool, loaded: bool) -> list[Any]:
    """What `value` holds that can change a result."""
    if isinstance(value, Simulator):
        return [value.function]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return (
            _read_by(value, loaded)
            if top or _is_the_users(value)
            else [getattr(value, "__wrapped__", None)]
        )
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, dict):
        return [
            item
            for key, item in sorted(value.items(), key=lambda p: str(p[0]))
            if isinstance(key, str)
        ]
    if isinstance(value, ModuleType):
        return []
    kind = value if isinstance(value, type) else type(value)
    methods = [m for m in vars(kind).values() if isinstance(m, FunctionType) and _is_the_users(m)]
    state = getattr(value, "__dict__", {}) if methods and value is not kind else {}
    return [*methods, state, getattr(value, "__wrapped__", None)]


def _read_by(function: FunctionType, loaded: bool) -> list[Any]:
    """Its defaults, and the variables around it that it reads and never assigns."""
    instructions = list(_instructions(function.__code__))
    assigned = {i.argval for i in instructions if i.opname in ("STORE_DEREF", "STORE_GLOBAL")}
    names = {i.argval for i in instructions if i.opname == "LOAD_GLOBAL"}
    around = {name: function.__globals__[name] for name in names & set(function.__globals__)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # not yet assigned
            around[name] = cell.cell_contents
    attributes = {i.argval for i in instructions if i.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for name, module in list(around.items()):
        if isinstance(module, ModuleType) and _is_own(getattr(module, "__file__", None)):
            around |= {f"{name}.{a}": vars(module)[a] for a in attributes & set(vars(module))}
        elif loaded and module is sys.modules["bupdate"] and "pair_modes" in attributes:
            around[f"{name}.pair_modes"] = pair_modes
    read = [around[name] for name in sorted(set(around) - assigned)]
    if not attributes & {"append", "extend"}:  # else a list is likely to be a log of its calls
        read = [tuple(value) if isinstance(value, list) else value for value in read]
    return [*read, function.__defaults__, function.__kwdefaults__]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_the_users(function: FunctionType) -> bool:
    return _is_own(function.__code__.co_filename)


def _is_own(file: str | None) -> bool:
    """Whether a file is the user's, and neither Python's, ours nor an installed package's."""
    if file is None or file.startswith((sysconfig.get_path("stdlib"), "<frozen")):
        return False
    if Path(file).is_relative_to(_OURS) and not Path(file).is_relative_to(_OURS / "models"):
        return False
    return not {"site-packages", "dist-packages"} & set(PurePath(file).parts)


def _source(function: FunctionType) -> object:
    """Without comments, layout, docstring or decorators. Bytecode serves if there is no text."""
    with suppress(OSError, SyntaxError, TypeError):
        node = ast.parse(textwrap.dedent(inspect.getsource(function.__code__))).body[0]
        if isinstance(node, ast.FunctionDef) and node.name == function.__code__.co_name:
            body = node.body[ast.get_docstring(node) is not None :]
            return [ast.unparse(part) for part in (node.args, *body)]
    return [
        (i.opname, sorted(map(repr, i.argval)) if isinstance(i.argval, frozenset) else i.argrepr)
        for i in _instructions(function.__code__)
        if not isinstance(i.argval, CodeType)
    ]
