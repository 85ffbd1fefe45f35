"""Tables of runs on the command line: nothing is misread, and nothing typed is lost."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bupdate
from bupdate.cli import main

MODELS = """
import numpy as np, pyro, pyro.distributions as dist, torch, bupdate
solver = bupdate.simulator(name="solver")(lambda **given: 1 / 0)

def observing(data, name="k"):
    def model():
        k = pyro.sample("k", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(solver(**{name: k}), 0.1), obs=torch.tensor(data))
    return model

formula, long = observing([1.0], "=1+1"), observing([0.1] * 8000)
repeats, unlike = observing([1.0, 1.1, 0.9]), observing([1.0, 5.0, 9.0])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODELS)


def add(content, *more, model="shear_building"):
    with open("t.csv", "w") as file:
        file.write(content.replace(" / ", "\n") + "\n")
    return main(["add", model, "t.csv", "--store=s.db", *more])


def stored():
    return [y if y is None else y.tolist() for y in bupdate.read_runs("s.db").output]


def ask(out, model="shear_building"):
    return main(["next", model, "--store=s.db", "--seed=0", f"--out={out}"])


FIRST = [4.2, 11.0]


@pytest.mark.parametrize(
    ("content", "outputs"),
    [
        ("case,x1,x2,f1,f2 / 1,1,1,4.2,11 / 2,2,2,6,15", [FIRST, [6, 15]]),
        ("x1,x2,0.5,1.5 / 1,1,4.2,11", [FIRST]),
        ("x1,x2,note,f1,f2 / 1,1,2 restarts!,4.2,11 / 2,2,-,licence failure,", [FIRST]),
        (
            "run,x1,x2,f1,f2 / 1,1,1,4.2,11.0 / 2,2,2,6,15 / Average,1.5,1.5,5.1,13",
            [FIRST, [6, 15]],
        ),
        ("x1,x2,f1,f2 / 1,1,4.2,11.0 / 2,2,6,15 / Total,,10.2,26", [FIRST, [6, 15]]),
        *(
            (f"x1,x2,f1,f2 / 1,1,4.2,11.0 / 2,2,{gap},{gap}", [FIRST])
            for gap in ("-", "#REF!", "#N/A", "timeout")
        ),
        *(
            (f"x1,x2,f1,f2 / 1,1,4.2,11.0 / 2,2,{word},", [FIRST, None])
            for word in ("NaN", "failed")
        ),
        ("x1 (MPa),x2,f1,f2 / 1,1,4.2,11.0", [FIRST]),
        ("X1 [-]  x2 [-]  f1 [Hz]  f2 [Hz] / 1 1 4.2 11.0", [FIRST]),
    ],
)
def test_what_is_added(content, outputs):
    assert add(content) == 0
    assert stored() == outputs


@pytest.mark.parametrize(
    ("content", "model", "message"),
    [
        ("x1,x2,f1 / 1,1,4.2", "shear_building", "do not suit the model"),
        ("x1,x2,f2,f1 / 1,1,11.0,4.2", "shear_building", "--outputs"),
        ("mode 10 [Hz];x2;x1;mode 9 [Hz] / 11,0;1;1;4,2", "shear_building", "--outputs"),
        ("k,y / 1,4.2", "m.py:unlike", "do not suit the model"),
        ("x1,x2,f1,f2 / 1,1,4.2,#REF!", "shear_building", "line 2: column 'f2' holds '#REF!'"),
        ("x1,x2,f1,f2 / 1,1,4.2 Hz,11 Hz", "shear_building", "'4.2 Hz' is not a number"),
        ("x1,x2,f,f / 1,1,4.2,11", "shear_building", "heading of its own"),
        (
            "id,x1,x2,f1,f2 / 1,1,1,4,11 / 2,2,2,6,15 / Mittel,1.5,1.5,5,13",
            "shear_building",
            "Mittel",
        ),
    ],
)
def test_what_is_refused(content, model, message, capsys):
    assert add(content, model=model) == 1
    assert message in capsys.readouterr().err


def test_the_order_can_be_given_once():
    assert add("x1,x2,f2,f1 / 1,1,11.0,4.2", "--outputs", "f1", "f2") == 0
    assert add("x1,x2,f2,f1 / 2,2,15,6") == 0
    assert stored() == [FIRST, [6, 15]]


def test_one_output_may_be_read_several_times():
    assert add("k,y / 1,4.2", model="m.py:repeats") == 0


def test_a_heading_like_a_formula_comes_back():
    assert ask("t.csv", "m.py:formula") == 0
    with open("t.csv") as file:
        heading, value = file.read().split()[:2]
    assert add(f"{heading},y / {value},2.5", model="m.py:formula") == 0
    assert bupdate.read_runs("s.db")["=1+1"].tolist() == [float(value)]


def test_a_very_wide_table_gets_a_short_message(capsys):
    headings = ",".join(f"y[{i}]" for i in range(8000))
    assert add(f"k,{headings} / 1{',0.1234567890123456' * 8000}", model="m.py:long") == 0
    assert stored() == [[0.1234567890123456] * 8000]
    assert len(capsys.readouterr().err) < 200


def test_a_workbook_has_every_digit():
    assert ask("x.xlsx") == ask("x.csv") == 0
    written = pd.read_csv("x.csv", dtype=str).map(float)
    np.testing.assert_array_equal(pd.read_excel("x.xlsx"), written)


@pytest.mark.parametrize(
    "cells",
    [
        {"other!A1": 1.2},
        {"C1": "f1", "D1": "f2", "C2": "1.2 Hz", "D2": "9.8 Hz"},
        {"C1": "f1", "D1": "f2", "C2": "=6.2/2", "D2": "=19.6/2"},
        {"C1": "notes", "C3": "ask about the mesh"},
        {"F2": 3.1},
        {"A2": 1.25},
        {"F1": "mesh 3"},
        {"C1": "f1", "C2": '=IF(A2="","",A2)'},
        {"A20": "made on the old cluster"},
    ],
)
def test_no_cell_that_a_person_filled_is_overwritten(cells, capsys):
    assert ask("x.xlsx") == ask("x.xlsx") == 0
    book = openpyxl.load_workbook("x.xlsx")
    for place, value in cells.items():
        name, _, cell = place.rpartition("!")
        (book.create_sheet(name) if name else book.active)[cell] = value
    book.save("x.xlsx")
    assert ask("x.xlsx") == main(["run", "shear_building", "--out=x.xlsx"]) == 1
    assert "not in the store" in capsys.readouterr().err


def test_a_table_is_replaced_only_while_the_store_has_its_results():
    assert add("x1,x2,f1,f2 / 1,1,4.2,11.0 / 2,2,failed,") == 0
    assert main(["remove", "s.db", "1"]) == 0
    assert ask("t.csv") == 1
    assert main(["add", "shear_building", "t.csv", "--store=s.db"]) == 0
    assert ask("t.csv") == 0


def test_a_table_whose_runs_came_back_rounded_in_another_file_is_replaced():
    assert ask("x.csv") == 0
    pd.read_csv("x.csv").round(3)[:2].assign(f1=4.2, f2=11.0).to_csv("t.csv", index=False)
    assert main(["add", "shear_building", "t.csv", "--store=s.db"]) == 0
    assert ask("x.csv") == 0


def test_a_mistake_can_be_undone():
    assert add("x1,x2,b,a / 1,1,11.0,4.2 / 2,2,15,6") == 0
    with pytest.raises(ValueError, match=r"no run \[7\]"):
        bupdate.remove_runs("s.db", [1, 7])
    with pytest.raises(bupdate.StoreError, match="exists"):
        bupdate.remove_runs("other.db", [1])
    assert bupdate.remove_runs("s.db", bupdate.read_runs("s.db").index) == 2
    assert add("x1,x2,a,b / 1,1,4.2,11.0") == 0
    assert stored() == [FIRST]
