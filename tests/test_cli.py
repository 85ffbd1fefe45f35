import sqlite3
import subprocess
import sys
from contextlib import closing

import arviz as az
import numpy as np
import openpyxl
import pandas as pd
import pytest

import bupdate
from bupdate.cli import destinations, main
from bupdate.tables import reader, writing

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


@pytest.mark.slow
def test_methods_are_compared_and_saved(tmp_path, capsys):
    arguments = ["run", "bump", "--method", "pboq", "--method", "tmcmc", "--seed", "0"]
    assert main([*arguments, f"--out={tmp_path}/result.nc", f"--plot={tmp_path}/page.png"]) == 0
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")
    assert "distance" in capsys.readouterr().out
    assert bupdate.report(az.from_netcdf(tmp_path / "result-tmcmc.nc")).method == "tmcmc"


@pytest.mark.slow
def test_a_closed_pipe_ends_it_quietly_and_loses_nothing(tmp_path):
    command = [sys.executable, "-m", "bupdate", "run", "bump", "--quiet", f"--out={tmp_path}/r.nc"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"BrokenPipe" not in process.stderr.read()
    assert process.returncode == 141
    assert bupdate.report(az.from_netcdf(tmp_path / "r.nc")).calls > 0


@pytest.mark.slow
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
        (["bump", "--store", "a.db", "--out", "./a.db"], "--out and --store are the same file"),
        (["bump", "--plot", "a.png", "--report", "a.png"], "the same file"),
        (["bump", "--data", "absent.csv"], "no such file"),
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


@pytest.mark.slow
def test_a_result_that_cannot_be_saved_loses_neither_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["run", "bump", "--seed=0", "--quiet", "--out=r.nc", "--report=r.html"])
    with az.from_netcdf("r.nc").posterior as held_open:
        assert main(["run", "bump", "--seed=1", "--quiet", "--out=r.nc"]) == 0
        assert held_open.attrs["seed"] == "0"
    assert az.from_netcdf("r.nc").posterior.attrs["seed"] == "1"
    assert "Verdict" in (tmp_path / "r.html").read_text()
    assert not destinations.save(tmp_path / "gone" / "r.txt", lambda p: open(p, "w").close())
    assert str(next(tmp_path.glob("r-rescued-*.txt"))) in capsys.readouterr().err


BY_HAND = """
import pyro, pyro.distributions as dist, torch, bupdate

@bupdate.simulator
def python(k, case):
    raise AssertionError("it was called")

program = bupdate.ExternalSolver(["cp", "in.txt", "out.txt"], {"in.txt": "{{ k }}\\n"}, "out.txt")

def prior():
    return pyro.sample("k", dist.Normal(torch.zeros(2), 1.0).to_event(1))

def cases(measured):
    k = prior()
    y = torch.stack([python(k, "=1+1"), python(k, "007")])
    pyro.sample("y", dist.Normal(y, 0.3).to_event(1), obs=measured)

def external(measured):
    pyro.sample("y", dist.Normal(program(k=prior()), 0.3).to_event(1), obs=measured)
"""


@pytest.fixture
def by_hand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(BY_HAND)
    (tmp_path / "data.csv").write_text("gauge;reading\nA;1,0\nB;-0,5\n")

    def command(name, model, *more):
        data = "--data=measured=data.csv:reading"
        return main([name, f"mine.py:{model}", *more, "--store=runs.db", data])

    return command


def assert_finishes(command, model, capsys):
    assert command("run", model, "--out=r.nc") == 0
    idata = az.from_netcdf("r.nc")
    assert bupdate.report(idata).calls == 0
    np.testing.assert_allclose(
        idata.posterior["k"].mean(["chain", "draw"]), [0.917, -0.459], atol=0.05
    )
    assert main(["status", "runs.db"]) == 0
    assert "emulator: converged" in capsys.readouterr().out


@pytest.mark.slow
def test_by_hand_through_a_workbook(by_hand, capsys):
    while by_hand("next", "cases", "--out=runs.xlsx", "--seed=0") == 0:
        book = openpyxl.load_workbook("runs.xlsx")
        header, *rows = book.active.rows
        if not rows:
            break
        assert [cell.value for cell in header] == ["k[0]", "k[1]", "case"]
        assert {(row[2].value, row[2].data_type) for row in rows} == {("=1+1", "s"), ("007", "s")}
        book.active["D1"] = "deflection"
        for row in rows:
            book.active.cell(row[0].row, 4, row[row[2].value == "007"].value)
        book.save("runs.xlsx")
        assert by_hand("next", "cases", "--out=runs.xlsx") == 1  # it would lose the results
        assert by_hand("add", "cases", "runs.xlsx") == 0
    assert_finishes(by_hand, "cases", capsys)


@pytest.mark.slow
def test_by_hand_through_folders(by_hand, tmp_path, capsys):
    while by_hand("next", "external", "--out=runs.csv") == 0 and len(
        table := pd.read_csv("runs.csv")
    ):
        for folder in table["folder"][1:]:
            subprocess.run(["cp", "in.txt", "out.txt"], cwd=folder, check=True)
        assert by_hand("add", "external", "runs-runs") == 0
        assert "run-0001 is left out" in capsys.readouterr().err
    assert by_hand("add", "external", "runs-runs/run-0001", "--failed") == 0
    assert bupdate.read_runs("runs.db")["failure"].count() == 1


@pytest.mark.parametrize(
    "content",
    [
        b"k1,k2,u,v,notes\n1.5,2,1500.25,4,fine\n1,2,,,\n",
        "sep=;\r\nMesures à froid\r\n\r\nu;K[1];k[0];v\r\n1.500,25;2;1,5;4\r\n;;;\r\n".encode(
            "cp1252"
        ),
        "run\tk_0\tk_1\tu\tv\n7\t1,5\t2\t1500,25\t4\n".encode("utf-16"),
        b"run,k1,k2,u,v\n-,[N/m],[N/m],(mm),[1/s]\n1,1.5,2,1500.25,4\n",
        b',k[0],k[1],u,v\n0,1.5,2.0,"1,500.25",4\n',
    ],
)
def test_tables_as_people_save_them(content, by_hand, tmp_path):
    (tmp_path / "runs.csv").write_bytes(content)
    assert by_hand("add", "external", "runs.csv") == 0
    (run,) = bupdate.read_runs("runs.db").itertuples()
    assert (run.k.tolist(), run.output.tolist()) == ([1.5, 2], [1500.25, 4])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k1,k2,u,v\n1,2,3,4\n1,3,about 3,4\n", "row 3, column 'u'"),
        ("k1,k2,u,v\n1,2,3,\n1,3,3,4\n", "column 'v' is blank"),
        ("k1,k2,u,v,w\n1,2,3,4,5\n", "3 columns of results"),
        ("k1,u,v\n1,3,4\n", "2 column(s) for 'k'"),
        ("k1;k2;u;v\n1;2;1.250;4\n", "--decimal"),
        ("k1,k2,u,v\n1,2,3,4,5\n", "more cells than the header"),
        ("a,b\n1,2\n", "no header that names ['k']"),
    ],
)
def test_a_doubtful_table_adds_nothing(content, message, by_hand, tmp_path, capsys):
    (tmp_path / "runs.csv").write_text(content)
    assert by_hand("add", "external", "runs.csv") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs.db").exists() or not len(bupdate.read_runs("runs.db"))


def test_text_in_a_csv_file_is_no_formula(tmp_path):
    writing.write(pd.DataFrame({"k": [-1.5], "case": ["=A1"]}), str(tmp_path / "t.csv"))
    assert (tmp_path / "t.csv").read_text() == "k,case\n-1.5,'=A1\n"
    (row,) = reader.read_table(tmp_path / "t.csv", ["k"], None)
    assert writing.unguarded(row["case"].cell) == "=A1"


def test_a_log_has_a_plain_line_a_round_and_status_tells_of_an_interruption(tmp_path, capsys):
    store = str(tmp_path / "runs.db")
    main(["run", "shear_building", "--seed=0", f"--store={store}"])
    out, err = capsys.readouterr()
    assert f"in {len(err.splitlines())} rounds" in out
    assert "\r" not in err
    with closing(sqlite3.connect(store)) as db, db:
        db.execute(
            "UPDATE notes SET value = json_set(value, '$.state', 'running', '$.pid', 1 << 30)"
        )
    main(["status", store])
    assert "emulator: interrupted" in capsys.readouterr().out
