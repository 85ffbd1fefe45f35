"""`ExternalSolver`: a simulator that is a program on disk."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bupdate.core import checks
from bupdate.core.errors import ModelError, SettingError
from bupdate.simulators.derivatives import Given
from bupdate.simulators.external import templates as templating
from bupdate.simulators.external.program import Program
from bupdate.simulators.mark import Call, Simulator
from bupdate.tables.selection import Selection

PathLike = str | os.PathLike[str]


class ExternalSolver(Simulator):
    """Runs a program in a folder of its own. In a model, call it with keyword arguments.

    Args:
        command: The program and its arguments, as a list. No shell is involved. Each item may
            hold placeholders.
        templates: Jinja2 templates: a list of paths, each of which loses a suffix such as `.j2`,
            or a dict from the name of each file to a path or to the text. `{{ k }}` writes as
            many digits as fit in 20 columns, and `{{ k | fixed(10) }}` fills exactly ten columns.
        output: The file that holds the results, or a function from the folder's `Path` to them.
        files: Support files and folders, copied into each run's folder.
        timeout: Seconds after which the program, and all that it started, is ended.
        env: Environment variables to add.
        directory: Where the folders are made. By default, the system's temporary folder.
        keep: Keep the folders of successful runs too. Those of failed runs are always kept.
        name: What results and run stores call it. By default, the program's name.
        version: Change this when the program changes its results.
        delimiters: Other marks for placeholders, such as `("<<", ">>")` for Tcl or shell.
            Statements are then `<<% ... %>>`, and comments `<<# ... #>>`.
        columns: What to take from the output file: headings, labels of values, or places from 0.
        block: Words from the title of the table to take, if the file has several; or a list.
        decimal: "." or ",", for a file that does not show which it uses.
        header: Whether a first line of numbers, such as pandas' `0,1,2`, is a header.
        derivatives: The `output` function returns derivatives too, as a `simulator` may.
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
        delimiters: tuple[str, str] = templating.BRACES,
        columns: str | int | Sequence[str | int] = (),
        block: str | Sequence[str] | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        derivatives: bool = False,
    ) -> None:
        checks.between("timeout", timeout, optional=True)
        copied = [path.absolute() for path in templating.as_paths("files", files)]
        marks = templating.as_delimiters(delimiters)
        chosen = tuple(columns) if isinstance(columns, list | tuple) else (columns,)
        titles: Any = tuple(block) or None if isinstance(block, list | tuple) else block
        self._program = Program(
            [templating.Template("command", item, marks) for item in _command(command, copied)],
            templating.load(templates, marks),
            output if callable(output) else templating.inside("output", output),
            Selection(chosen, titles, decimal, header),
            copied,
            timeout,
            {key: str(value) for key, value in (env or {}).items()},
            None if directory is None else Path(directory).absolute(),
            keep,
            derivatives,
        )
        self._placeholders = self._program.check()
        super().__init__(
            self._program, name or Path(command[0]).stem, version, derivatives=derivatives
        )
        self._stoppable = True

    def __call__(self, *args: Any, **values: Any) -> Any:
        if args:
            raise ModelError(
                f"Call solver {self.name!r} with keyword arguments, named as its placeholders: "
                f"{', '.join(sorted(self._placeholders))}."
            )
        if unused := values.keys() - self._placeholders:
            warnings.warn(f"No template of {self.name!r} uses {sorted(unused)}.", stacklevel=2)
        return super().__call__(**values)

    def run(self, calls: Sequence[Call]) -> list[Given]:
        return [self._program.run(values_of(call), call) for call in calls]


def values_of(call: Call) -> dict[str, Any]:
    """The placeholders' values in a call of an external solver."""
    return call.nested(call.arguments).get("values", {})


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
