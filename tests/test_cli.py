import subprocess
import sys

import arviz as az
import pytest

import bupdate
from bupdate.cli import main

MODEL = """
import numpy as np, pyro, pyro.distributions as dist, torch, bupdate
GAIN = 2.0

@bupdate.simulator
def solver(x):
    return GAIN * np.asarray(x)

def mine():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(solver(x), 0.2), obs=torch.tensor(1.0))
"""


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bupdate", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "shear_building" in done.stdout
    assert "numpy" not in done.stderr


def test_methods_are_compared_and_saved(tmp_path, capsys):
    arguments = ["run", "bump", "--method", "pboq", "--method", "tmcmc", "--seed", "0"]
    assert main([*arguments, f"--out={tmp_path}/result.nc", f"--plot={tmp_path}/page.png"]) == 0
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")
    assert "distance" in capsys.readouterr().out
    assert bupdate.report(az.from_netcdf(tmp_path / "result-tmcmc.nc")).method == "tmcmc"


def test_a_closed_pipe_ends_it_quietly_and_loses_nothing(tmp_path):
    command = [sys.executable, "-m", "bupdate", "run", "bump", "--quiet", f"--out={tmp_path}/r.nc"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"BrokenPipe" not in process.stderr.read()
    assert process.returncode == 141
    assert bupdate.report(az.from_netcdf(tmp_path / "r.nc")).calls > 0


def test_a_model_in_a_file_with_workers(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    out = tmp_path / "result.nc"
    assert main(["run", f"{tmp_path}/mine.py:mine", "--workers=2", "--seed=0", f"--out={out}"]) == 0
    assert float(az.from_netcdf(out).posterior["x"].mean()) == pytest.approx(0.495, abs=0.02)


def test_not_converging_shows_in_the_exit_status(capsys):
    assert main(["run", "bump", "--max-calls", "6", "--seed", "0"]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "neither a Python file nor a bundled model"),
        (["bump:nothing"], "no function 'nothing'"),
        (["bump", "--method", "tmcmc", "--method", "guess"], "method must be one of"),
        (["bump", "--plot", "page.txt"], "ends in .png"),
        (["bump", "--out", "no/such/folder.nc"], "folder that exists"),
    ],
)
def test_mistakes_get_one_line_and_no_run(arguments, message, capsys):
    assert main(["run", *arguments]) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert not out


def test_a_failure_probability_with_a_store(tmp_path, capsys):
    arguments = [
        "run",
        "oscillator",
        "--seed=0",
        f"--store={tmp_path}/runs.db",
        f"--out={tmp_path}/p.nc",
    ]
    assert main(arguments) == 0
    assert "reliability index 4.4" in capsys.readouterr().out
    assert bupdate.FailureProbability.load(tmp_path / "p.nc").calls == len(
        bupdate.read_runs(tmp_path / "runs.db")
    )
