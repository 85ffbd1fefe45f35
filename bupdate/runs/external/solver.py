"""`ExternalSolver`: a simulator that is a program on disk."""

import hashlib
import os
import re
import shutil
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bupdate import checks
from bupdate.errors import ModelError, SettingError, SimulatorError
from bupdate.model.outputs import Output, Parts, Shape, as_output
from bupdate.model.simulator import Call, Simulator, flaw
from bupdate.runs.external import process
from bupdate.runs.external import templates as templating
from bupdate.runs.external.reader import read_numbers

PathLike = str | os.PathLike[str]

_SCRIPTS = (".py", ".sh", ".tcl", ".m", ".jl", ".bat", ".ps1")


class ExternalSolver(Simulator):
    """Runs a program in a folder of its own. In a model, call it with keyword arguments.

    Args:
        command: The program and its arguments, as a list. No shell is involved. Each item may
            hold placeholders.
        templates: Jinja2 templates: a list of paths, each of which loses a suffix such as `.j2`,
            or a dict from the name of each file to a path or to the text. `{{ k }}` writes every
            digit, and `{{ k | fixed(10) }}` fills exactly ten columns.
        output: The file that holds the results, or a function from the folder's `Path` to them.
        files: Support files and folders, copied into each run's folder.
        timeout: Seconds after which the program, and all that it started, is ended.
        env: Environment variables to add.
        directory: Where the folders are made. By default, the system's temporary folder.
        keep: Keep the folders of successful runs too. Those of failed runs are always kept.
        name: What results and run stores call it. By default, the program's name.
        version: Change this when the program changes its results.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Mapping[str, PathLike] | Sequence[PathLike] | PathLike,
        output: PathLike | Callable[[Path], Any],
        *,
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
        directory: PathLike | None = None,
        keep: bool = False,
        name: str | None = None,
        version: object = None,
    ) -> None:
        checks.between("timeout", timeout, optional=True)
        copied = [path.absolute() for path in templating.as_paths("files", files)]
        self._program = _Program(
            _command(command, copied),
            templating.load(templates),
            output if callable(output) else templating.inside("output", output),
            copied,
            timeout,
            {key: str(value) for key, value in (env or {}).items()},
            None if directory is None else Path(directory).absolute(),
            keep,
        )
        self._placeholders = self._program.check()
        super().__init__(self._program, name or Path(command[0]).stem, version)

    def __call__(self, *args: Any, **values: Any) -> Any:
        if args:
            raise ModelError(
                f"Call solver {self.name!r} with keyword arguments, named as its placeholders: "
                f"{', '.join(sorted(self._placeholders))}."
            )
        if unused := values.keys() - self._placeholders:
            warnings.warn(f"No template of {self.name!r} uses {sorted(unused)}.", stacklevel=2)
        return super().__call__(**values)

    def run(self, calls: Sequence[Call]) -> list[Output]:
        return [self._program.run(c.nested(c.arguments).get("values", {}), c.shape) for c in calls]


@dataclass(frozen=True)
class _Program:
    command: list[str]
    templates: dict[str, str]
    output: str | Callable[[Path], Any]
    files: list[Path]
    timeout: float | None
    env: dict[str, str]
    directory: Path | None
    keep: bool

    def __call__(self, **values: Any) -> Output:
        return self.run(values, None)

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
        texts = [*self.templates.items(), *(("command", item) for item in self.command)]
        return set().union(*(templating.placeholders(*pair) for pair in texts))

    def identity(self) -> Iterator[object]:
        """What decides the results, for a run store. Where the files lie does not."""
        yield sorted(self.templates.items()), sorted(self.env.items())
        yield self.output if isinstance(self.output, str) else None
        yield Path(self.command[0]).name, _digest(Path(self.command[0]), scripts_only=True)
        for item in self.command[1:]:
            yield (
                (Path(item).name, _digest(Path(item), scripts_only=True))
                if os.path.isabs(item)
                else item
            )
        for path in self.files:
            members = sorted(path.rglob("*")) if path.is_dir() else [path]
            yield [(m.relative_to(path.parent).as_posix(), _digest(m)) for m in members]

    def run(self, values: Mapping[str, Any], shape: Shape | None) -> Output:
        texts = {
            name: templating.render(name, text, values) for name, text in self.templates.items()
        }
        command = [templating.render("command", item, values) for item in self.command]
        folder = self._prepare(texts, re.sub(r"\W", "", Path(command[0]).stem))
        try:
            process.run(command, folder, self.timeout, self.env)
            result = self._read(folder, shape)
        except SettingError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, SimulatorError) else traceback.format_exc()
            parts = [
                cause.strip(),
                f"The run's folder is kept: {folder}",
                process.last_words(folder),
            ]
            raise SimulatorError("\n".join(parts).strip()) from None
        if not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
        return result

    def _prepare(self, texts: dict[str, str], label: str) -> Path:
        if self.directory:
            self.directory.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"bupdate-{label}-", dir=self.directory))
        for path in self.files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode(errors="surrogateescape"))
        return folder

    def _read(self, folder: Path, shape: Shape | None) -> Output:
        if isinstance(self.output, str):
            return read_numbers(folder / self.output, None if isinstance(shape, Parts) else shape)
        result = self.output(folder)
        try:
            output = as_output(result)
        except (TypeError, ValueError):
            raise SimulatorError(f"The output function gave {result!r:.80}, not numbers.") from None
        if cause := flaw(output, shape):
            raise SimulatorError(cause)
        return output


def _command(command: Any, copied: list[Path]) -> list[str]:
    if not isinstance(command, list | tuple) or not command:
        raise SettingError(
            f'command must be a list, such as ["ccx", "-i", "job"], not {command!r}. '
            "It is never given to a shell."
        )
    program, *arguments = map(str, command)
    # A relative path would be looked for in the run's folder, where only copied files are.
    relative = os.path.dirname(program) and not os.path.isabs(program) and os.path.exists(program)
    if relative and Path(program).parts[0] not in [path.name for path in copied]:
        program = os.path.abspath(program)
    return [program, *arguments]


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
