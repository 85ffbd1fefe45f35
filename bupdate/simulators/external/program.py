"""One run of an external program: its folder, its process and its output."""

import hashlib
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bupdate.core.advice import users_traceback
from bupdate.core.errors import ModelError, SettingError, SimulatorError
from bupdate.core.outputs import Output, Parts, as_output
from bupdate.simulators.derivatives import Given, conformed, unpaired
from bupdate.simulators.external import freshness, process
from bupdate.simulators.external.templates import BRACES, Template
from bupdate.simulators.lease import CalledOff
from bupdate.simulators.mark import Call, flaw
from bupdate.simulators.outcome import has_gaps
from bupdate.tables.reader import FormatError, read_numbers
from bupdate.tables.selection import Selection

_SCRIPTS = (".py", ".sh", ".tcl", ".m", ".jl", ".bat", ".ps1")


@dataclass(frozen=True)
class Program:
    command: list[Template]
    templates: list[Template]
    output: str | Callable[[Path], Any]
    selection: Selection
    files: list[Path]
    timeout: float | None
    env: dict[str, str]
    directory: Path | None
    keep: bool
    derivatives: bool = False

    def __call__(self, **values: Any) -> Output:
        return self.run(values).output

    def check(self) -> set[str]:
        """Refuse what would spoil every run, and return the names of the placeholders."""
        for path in self.files:
            if not path.exists():
                raise SettingError(f"The support file {path} does not exist.")
        if self.output in [path.name for path in self.files]:
            raise SettingError(
                f"{self.output} is both a support file and the output, so a run that wrote nothing "
                "would seem to succeed. Take it out of files=."
            )
        if callable(self.output) and self.selection != Selection():
            raise SettingError("columns, block, decimal and header need output= to name a file.")
        if self.derivatives and not callable(self.output):
            raise SettingError("derivatives=True needs output= to be a function that reads them.")
        return set().union(*(each.placeholders() for each in (*self.templates, *self.command)))

    def identity(self) -> Iterator[object]:
        """What decides the results, for a run store. Where the files lie does not."""
        program, *arguments = (item.text for item in self.command)
        yield sorted((each.name, each.text) for each in self.templates), sorted(self.env.items())
        yield self.output if isinstance(self.output, str) else None
        yield Path(program).name, _digest(Path(program), scripts_only=True)
        for item in arguments:
            absolute = os.path.isabs(item)
            yield (Path(item).name, _digest(Path(item), scripts_only=True)) if absolute else item
        for path in self.files:
            members = sorted(path.rglob("*")) if path.is_dir() else [path]
            yield [(m.relative_to(path.parent).as_posix(), _digest(m)) for m in members]
        # Only if they are given, so that stores from before these options still match.
        if self.selection.columns or self.selection.block:
            yield self.selection.columns, self.selection.block
        if self.command[0].delimiters != BRACES:
            yield self.command[0].delimiters

    def run(self, values: Mapping[str, Any], call: Call | None = None) -> Given:
        command = [item.render(values) for item in self.command]
        if self.directory:
            self.directory.mkdir(parents=True, exist_ok=True)
        label = re.sub(r"\W", "", Path(command[0]).stem)
        folder = Path(tempfile.mkdtemp(prefix=f"bupdate-{label}-", dir=self.directory))
        kept = False
        try:
            self.prepare(folder, values)
            before = freshness.backdate(folder)
            try:
                process.run(command, folder, self.timeout, self.env)
                result = self.read(folder, before, call)
            except Exception as error:
                if type(error) in (SettingError, ModelError, CalledOff):
                    raise
                kept = True
                raise _explained(error, folder) from None
            kept = self.keep
        finally:
            if not kept:
                _remove(folder)
        return result

    def prepare(self, folder: Path, values: Mapping[str, Any]) -> None:
        """Fill a run's folder. An old output among the support files is left out."""
        texts = [template.render(values) for template in self.templates]
        for path in self.files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        if isinstance(self.output, str) and (folder / self.output).is_file():
            _remove(folder / self.output)
        for template, text in zip(self.templates, texts):
            template.write(folder, text)

    def read(self, folder: Path, before: freshness.Stamps, call: Call | None) -> Given:
        """Until a `call` has a shape, nobody knows which of the values it can spare."""
        shape, strict = (call.shape, call.strict) if call else (None, True)
        spare = bool(call) if call is None or shape is None else call.spare
        if isinstance(self.output, str):
            freshness.require_new([folder / self.output], before)
            expected = None if isinstance(shape, Parts) else shape
            return Given(
                read_numbers(folder / self.output, expected, self.selection, strict, spare)
            )
        with freshness.files_opened(folder, bool(self.files)) as opened:
            result = self.output(folder)
        freshness.require_new(opened, before)
        entries = None
        if self.derivatives:
            result, entries = unpaired(result, "The output function", bool(call and call.proven))
        try:
            output = as_output(result)
        except (TypeError, ValueError):
            raise SimulatorError(f"The output function gave {result!r:.80}, not numbers.") from None
        cause = call.flaw(output) if call else flaw(output, None)
        if cause and not (spare is True and has_gaps(output)):
            raise SimulatorError(cause)
        return Given(output, conformed(entries, output, call.arguments) if call else None)


def _explained(error: Exception, folder: Path) -> SimulatorError:
    cause = str(error) if isinstance(error, SimulatorError) else users_traceback(error)
    parts = [cause.strip(), f"The run's folder is kept: {folder}", process.last_words(folder)]
    kind = FormatError if isinstance(error, FormatError) else SimulatorError
    return kind("\n".join(parts).strip())


def _remove(path: Path) -> None:
    """Also what is read-only, which Windows will not delete as it stands."""
    for member in (path, *path.rglob("*")):
        if not member.is_symlink() and (member.is_dir() or os.name == "nt"):
            with suppress(OSError):
                member.chmod(stat.S_IRWXU)
    shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()


def _digest(path: Path, scripts_only: bool = False) -> str | None:
    """With `scripts_only`, scripts alone count: a compiled program differs by machine."""
    if not (path.is_absolute() and path.is_file()):
        return None
    with path.open("rb") as file:
        if scripts_only and (b"\0" in file.read(4096) or not _is_script(path)):
            return None
        file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_script(path: Path) -> bool:
    return os.access(path, os.X_OK) or path.suffix in _SCRIPTS
