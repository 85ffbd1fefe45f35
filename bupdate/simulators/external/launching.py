"""Finding the program that a command names, and saying why it will not start."""

import errno
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePath, PureWindowsPath

from bupdate.core.errors import SettingError

_SHELL_MARKS = re.compile(r'[&|<>^%"\r\n]')


def for_windows(
    command: Sequence[str],
    folder: PurePath,
    env: Mapping[str, str],
    is_file: Callable[[PurePath], bool] = os.path.isfile,
) -> list[str]:
    """With the program's full path.

    Windows itself looks only for an .exe, and in our own folder and PATH rather than the run's.
    """
    upper = {key.upper(): value for key, value in env.items()}
    program = PureWindowsPath(command[0])
    suffixes = upper.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";")
    places = [str(folder), *(upper.get("PATH", "").split(";") if len(program.parts) == 1 else ())]
    names = [program] if program.suffix.lower() in suffixes else [f"{program}{s}" for s in suffixes]
    paths = (PureWindowsPath(place.strip('"'), name) for place in places if place for name in names)
    found = next(filter(is_file, paths), program)
    for argument in command[1:] if found.suffix.lower() in (".bat", ".cmd") else ():
        if mark := _SHELL_MARKS.search(argument):
            raise SettingError(
                f"{found.name} is a batch file, so cmd.exe would act on the {mark[0]!r} in its "
                f"argument {argument!r}. Pass that value in a template."
            )
    return [str(found), *command[1:]]


def refusal(program: str, folder: Path, env: Mapping[str, str], error: OSError) -> SettingError:
    places = [folder] if os.path.dirname(program) else map(Path, os.get_exec_path(env))
    path, start = next((p / program for p in places if (p / program).is_file()), None), b""
    with suppress(OSError, TypeError), open(path, "rb") as file:  # type: ignore[arg-type]
        start = file.readline(200)
    if start.startswith(b"#!") and start.endswith(b"\r\n"):
        cause = "its #! line ends in CRLF, as on Windows. Save it with LF line endings"
    elif error.errno == errno.ENOEXEC:
        cause = (
            "it is no program for this machine, and has no #! line at its very start. Begin it "
            'with #!/bin/sh, or name its interpreter: ["sh", "script"]'
        )
    elif path and error.errno == errno.EACCES:
        cause = "it is not executable. Run chmod +x on it"
    elif start.startswith(b"#!") and error.errno == errno.ENOENT:
        cause = (
            f"the interpreter on its first line, {start.decode(errors='replace').strip()}, is "
            "missing"
        )
    else:
        cause = f"{error.strerror}. Put it on the PATH of every worker, or give its full path"
    return SettingError(f"The solver {program!r} cannot be started: {cause}.")
