"""A folder for each run of an external solver, to be run by hand and read back."""

import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from bupdate.core.errors import SettingError, SimulatorError
from bupdate.core.outputs import Shape
from bupdate.simulators.derivatives import Given
from bupdate.simulators.external import freshness
from bupdate.simulators.external.solver import ExternalSolver, values_of
from bupdate.simulators.mark import Call
from bupdate.simulators.values import is_numeric
from bupdate.tables.reader import FormatError

MANIFEST = "bupdate-run.json"


def prepare(home: Path, call: Call, names: list[str]) -> Path:
    """One that was made for the same call is left as it is, for it may be running."""
    assert isinstance(call.simulator, ExternalSolver)
    program, inputs = call.simulator._program, inputs_of(call, names)
    wanted = {"simulator": call.simulator.name, "inputs": inputs}
    for folder in found_in(home):
        if wanted.items() <= manifest_of(folder).items():
            return folder
    numbers = [int(p.name[4:]) for p in home.glob("run-*") if p.name[4:].isdecimal()]
    (folder := home / f"run-{max(numbers, default=0) + 1:04d}").mkdir(parents=True)
    program.prepare(folder, values_of(call))
    stamps = {p.relative_to(folder).as_posix(): s for p, s in freshness.backdate(folder).items()}
    command = shlex.join(item.render(values_of(call)) for item in program.command)
    manifest = wanted | {"command": command, "prepared": stamps}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1), "utf-8")
    return folder


def found_in(place: Path) -> list[Path]:
    """The place itself, if it is a run's folder, or else those within it."""
    return (
        [place]
        if (place / MANIFEST).exists()
        else sorted(p.parent for p in place.glob(f"*/{MANIFEST}"))
    )


def manifest_of(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return {key: manifest[key] for key in ("simulator", "inputs", "command", "prepared")}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SettingError(f"{folder / MANIFEST} is damaged: {error!r}.") from None


def result(folder: Path, solver: ExternalSolver, shape: Shape | None) -> Given | str:
    """The output, or why there is none."""
    manifest = manifest_of(folder)
    stamps, call = manifest["prepared"].items(), Call(solver, manifest["inputs"], {}, shape)
    before = {folder.absolute() / name: (time, size) for name, (time, size) in stamps}
    try:
        return solver._program.read(folder.absolute(), before, call)
    except FormatError:
        raise
    except SimulatorError as error:
        return str(error)
    except Exception as error:  # from the user's own output function
        return repr(error)


def inputs_of(call: Call, names: list[str]) -> dict[str, Any]:
    """As JSON takes them."""
    return {name: _plain(call.arguments[name]) for name in names if name in call.arguments}


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if is_numeric(value) else str(value)
