import re
import shutil
import sys
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bupdate
from bupdate import ExternalSolver, SimulatorError
from bupdate.models import cantilever
from bupdate.simulators.external.formats import fixed
from bupdate.simulators.external.launching import for_windows
from bupdate.simulators.guardian import is_alive
from tests.helpers import LINEAR, assert_right, eventually, linear, solve

COPY = "import shutil; shutil.copy('in.txt', 'out.txt')"


def solver(code=COPY, template="{{ x }}\n", **options):
    return ExternalSolver(
        [sys.executable, "-S", "-c", code], {"in.txt": template}, "out.txt", **options
    )


@pytest.mark.slow
def test_calibrated_with_workers_and_tidy(tmp_path):
    program = solver(directory=tmp_path)
    assert_right(solve(linear(lambda x: program(x=x)), workers=2), LINEAR)
    assert not list(tmp_path.iterdir())


def test_a_long_array_arrives_with_the_digits_that_fit_a_field():
    x = np.random.default_rng(0).standard_normal(2000) * 1e-7
    np.testing.assert_allclose(solver()(x=x), x, rtol=1e-13)
    np.testing.assert_array_equal(solver(template="{{ '%.17g' | format(x) }}")(x=x[0]), x[:1])


def test_template_files_support_files_and_an_output_function(tmp_path):
    (tmp_path / "deck.inp.j2").write_bytes(b"\xef\xbb\xbf** \xc2\xb5m\r\n{{ k | fixed(8) }}|\r\n")
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh" / "nodes").write_text("7")
    seen = {}

    def output(folder):
        seen.update({path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()})
        return [1.0]

    command = [sys.executable, "-c", "import sys; print(sys.argv[1], end='')", "{{ tag }}"]
    program = ExternalSolver(command, [tmp_path / "deck.inp.j2"], output, files=[tmp_path / "mesh"])
    program(k=2.1e11, tag="a b; $(c)")
    assert seen["deck.inp"] == b"** \xc2\xb5m\r\n 2.1E+11|\r\n"
    assert seen["nodes"] == b"7"
    assert seen["stdout.txt"] == b"a b; $(c)"


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(1e-30, 1e30), st.sampled_from([-1, 1]), st.integers(10, 20))
def test_fixed_width_keeps_what_digits_it_can(size, sign, width):
    text = fixed(sign * size, width)
    assert len(text) == width
    assert "." in text
    assert float(text) == pytest.approx(sign * size, rel=10.0 ** (7 - width), abs=0)


def test_an_unknown_placeholder_stops_before_any_run(tmp_path):
    program = solver(template="{{ x }} {{ typo | fixed(8) }}", directory=tmp_path)
    with pytest.raises(bupdate.ModelError, match=r"'in\.txt'.*'typo' is undefined"):
        solve(linear(lambda x: program(x=x)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (
            "import sys; print('step 7'); sys.exit('no convergence')",
            "exit status 1.*step 7.*no convergence",
        ),
        ("pass", "out.txt was not written"),
        ("print('NaN', file=open('out.txt', 'w'))", "line 1"),
    ],
)
def test_a_failed_run_keeps_its_folder(code, cause, tmp_path):
    with pytest.raises(SimulatorError, match=re.compile(cause, re.S)) as caught:
        solver(code, directory=tmp_path)(x=1.0)
    (folder,) = tmp_path.iterdir()
    assert str(folder) in str(caught.value)
    assert (folder / "in.txt").read_text() == "1.0\n"


def test_an_output_of_changed_length_names_its_file(tmp_path):
    code = "x = open('in.txt').read().split(); x = x[: 1 + (float(x[0]) < 1)]\n"
    code += "print(*x, file=open('out.txt', 'w'))"
    program = solver(code, directory=tmp_path)
    with pytest.raises(SimulatorError, match=r"out\.txt, line 1: .*earlier runs had \(2,\)"):
        solve(linear(lambda x: program(x=x)), on_failure="raise")


def test_a_timeout_ends_the_whole_tree(tmp_path, monkeypatch):
    def children():
        return [
            int(pid) for log in tmp_path.glob("*/stdout.txt") for pid in log.read_text().split()
        ]

    def clock():
        """It stands still until both have started."""
        readings.append(100 * (bool(readings) and len(children()) == 2))
        return readings[-1]

    readings = []
    monkeypatch.setattr("bupdate.simulators.lease.time", SimpleNamespace(monotonic=clock))
    code = (
        "import subprocess, time\n"
        "for new in (False, True):\n"
        "    print(subprocess.Popen(['sleep', '600'], start_new_session=new).pid, flush=True)\n"
        "time.sleep(600)"
    )
    with pytest.raises(SimulatorError, match="timed out"):
        solver(code, timeout=2, directory=tmp_path)(x=1.0)
    assert len(children()) == 2
    assert eventually(lambda: not any(map(is_alive, children())))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ccx -i job", {}, "out"), "must be a list"),
        ((["ccx"], ["missing.j2"], "out"), "neither a file nor text"),
        ((["ccx"], {"a": "{{ x"}, "out"), "line 1"),
        ((["ccx"], {"../a": "{{ x }}"}, "out"), "inside the run's folder"),
    ],
)
def test_bad_settings(arguments, message):
    with pytest.raises(ValueError, match=message):
        ExternalSolver(*arguments)


def test_a_missing_program_is_not_retried():
    program = ExternalSolver([Path("no-such-solver")], {"in": "{{ x }}"}, "out")
    with pytest.raises(
        bupdate.BupdateError, match=r"^The solver 'no-such-solver' cannot be started"
    ):
        solve(linear(lambda x: program(x=x)))


@pytest.mark.parametrize(
    ("script", "mode", "cause"),
    [
        (b"echo 1 > out\n", 0o755, "no #! line"),
        (b"#!/bin/sh\r\necho 1 > out\r\n", 0o755, "CRLF"),
        (b"#!/no/such/shell\n", 0o755, "/no/such/shell, is missing"),
        (b"#!/bin/sh\n", 0o644, "chmod"),
    ],
)
def test_a_script_that_cannot_start_names_its_cause(script, mode, cause, tmp_path):
    (tmp_path / "run.sh").write_bytes(script)
    (tmp_path / "run.sh").chmod(mode)
    with pytest.raises(ValueError, match=cause):
        ExternalSolver([tmp_path / "run.sh"], {"in": "{{ x }}"}, "out")(x=1.0)


@pytest.mark.parametrize(
    "output", ["case/out.txt", lambda folder: np.loadtxt(folder / "case" / "out.txt", ndmin=1)]
)
def test_an_old_output_never_counts(output, tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "out.txt").write_text("7.0\n")

    def program(script):
        options = {"files": [tmp_path / "case"], "directory": tmp_path}
        return ExternalSolver(["sh", "-c", script], {"in": "{{ x }}\n"}, output, **options)

    with pytest.raises(SimulatorError, match="not written"):
        program("echo done > log")(x=1.0)
    assert program("cp in case/out.txt")(x=7.0).tolist() == [7]


def test_an_input_that_is_left_as_it_was_is_no_output(tmp_path):
    with pytest.raises(SimulatorError, match="was there before"):
        ExternalSolver(["true"], {"deck": "{{ x }}\n"}, "deck", directory=tmp_path)(x=1.0)


def test_a_doubtful_format_stops_the_analysis_at_once(tmp_path):
    program = ExternalSolver(
        ["sh", "-c", "echo 3,13 > out"], {"in": "{{ x }}"}, "out", directory=tmp_path
    )
    with pytest.raises(SimulatorError, match='decimal=","'):
        solve(linear(lambda x: program(x=x)))
    assert len(list(tmp_path.iterdir())) == 1


def test_an_output_function_may_name_its_parts():
    program = ExternalSolver(["true"], {"in": "{{ x }}"}, lambda folder: {"a": 1, "b": [2, 3]})
    assert program(x=1.0)["b"].tolist() == [2, 3]


WINDOWS_FILES = {r"C:\SIMULIA\Commands\abaqus.bat", r"C:\run\local.exe", r"C:\run\bin\own.cmd"}


@pytest.mark.parametrize(
    ("program", "found"),
    [
        ("abaqus", r"C:\SIMULIA\Commands\abaqus.bat"),
        ("local", r"C:\run\local.exe"),
        ("bin/own.cmd", r"C:\run\bin\own.cmd"),
        ("absent", "absent"),
    ],
)
def test_windows_finds_launchers_by_the_runs_own_folder_and_path(program, found):
    def command(*arguments):
        env = {"Path": r'C:\Windows;"C:\SIMULIA\Commands"'}
        folder = PureWindowsPath("C:/run")
        return for_windows([program, *arguments], folder, env, lambda p: str(p) in WINDOWS_FILES)

    assert command("job=beam") == [found, "job=beam"]
    if found.endswith("bat"):
        with pytest.raises(ValueError, match=r"cmd\.exe would act on the '&'"):
            command("job=a&b")


@pytest.mark.parametrize("name", [r"C:\out.txt", r"..\out.txt", r"\\server\share\out", "/out"])
def test_no_path_leaves_the_folder(name):
    with pytest.raises(ValueError, match="inside the run's folder"):
        ExternalSolver(["true"], {"in": "{{ x }}"}, name)


def test_a_store_notices_a_changed_template(tmp_path):
    first, second = solver(), solver(template="{{ 2 * x }}\n")
    solve(linear(lambda x: first(x=x)), store=tmp_path / "runs.db")
    with pytest.raises(bupdate.StoreError, match="templates"):
        solve(linear(lambda x: second(x=x)), store=tmp_path / "runs.db")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_recovers_known_parameters():
    idata = solve(cantilever.model, workers=2)
    assert_right(idata, cantilever.REFERENCE)
    for name, truth in cantilever.TRUTH.items():
        draws = idata.posterior[name].values
        assert abs(draws.mean() - truth) < 2 * draws.std() < 0.03 * truth
