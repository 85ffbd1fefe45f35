"""One file gives the same numbers as data, as a column of data, and as a solver's output."""

import csv
import io
import shutil

import numpy as np
import openpyxl
import pytest

import bupdate
from bupdate.cli import main
from bupdate.cli.loading import _read
from bupdate.tables import reader

F = [3.13, 9.83]


def saved(folder, content):
    if isinstance(content, str):
        (path := folder / "t.csv").write_text(content.replace(" / ", "\n") + "\n", "utf-8")
        return path
    book = openpyxl.Workbook()
    for row in content:
        book.active.append(row)
    book.save(path := folder / "t.xlsx")
    return path


def by_each_route(path, column="", decimal=None):
    selection = reader.Selection((column,) if column else (), decimal=decimal)
    return _read(path, column, decimal), reader.read_numbers(path, selection=selection)


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        ("f1,3.13 / f2,9.83 / Total,12.96", "", F),
        ("a;3,13 / b;9,83 / Average;6,48 / Max;9,83", "", F),
        ("mode,f / 1,3.13 / 2,9.83 / Total,12.96", "f", F),
        ("a,3.13 / b,9.83 / max load,5", "", [*F, 5]),
        ("#1,3.13 / #2,9.83", "", F),
        ("mode,f / #1,3.13 / #2,9.83", "f", F),
        ("Gauge #1;3,13 / # a remark / Gauge #2;9,83", "", F),
        ("Mode 1,3.13 / Mode 2,9.83", "", F),
        ("Storey 1 drift\t3.13 / Storey 2 drift\t9.83", "", F),
        ("f1,f2 / 1/s,1/s / 3.13,9.83", "", F),
        ("a;b / 1/m2;kN/m2 / 3,13;9,83", "", F),
        ("Test 3, 12.5 kN / f / Hz / 3.13 / 9.83", "f", F),
        ("Load,12.5 / Date,2026-01-02 /  / mode,f (Hz) / 1,3.13 / 2,9.83", "f", F),
        ("sep=, / f1,3.13 / f2,9.83", "", F),
        ("sep=| / f1|3.13 / f2|9.83", "", F),
        ('mode,f / 1,"1,021.5" / 2,998.5', "", [[1, 1021.5], [2, 998.5]]),
        ("mode;f / 1;1.021,5 / 2;998,5", "f", [1021.5, 998.5]),
        ('f,"re\nmarks" / 3.13,"fine, twice" / 9.83,', "f", F),
        ("f,0.5,1.5 / 3.13,4.5,5.5 / 9.83,4.6,5.6", "f", F),
        ("range,f,note / 0.5-1.5,3.13, / 1 2,9.83,", "f", F),
        ('mode,note,f / *1,run 2!,3.13 / 2,"5 % drift",9.83', "f", F),
        ("f / [-] / 3.13 / 9.83", "f", F),
        ("storey,f / 1,3.13 / roof,9.83", "f", F),
        ("a,100 / b,200 / Max load,200", "", [100, 200, 200]),
        ("test,f / S1,31.2 / S2,33.4 / S3,29.8 / Mean,31.5 / SD,1.8", "f", [31.2, 33.4, 29.8]),
        ("name,f / A,\u20133.13 / B,9.83", "f", [-3.13, 9.83]),
        ("Report, / , / f1,\uff13\uff0e\uff11\uff13 / f2,9.83", "", F),
        ("time,1,2 / 0.5,3.13,9.83", "", [0.5, *F]),
        ([["f1", 3.13], ["f2", 9.83]], "", F),
        ([[3.13], [9.83]], "", F),
        ([["Frame A"], ["f"], ["Hz"], [3.13], [9.83]], "", F),
        (
            [[], [None, "mode", "f"], [None, 1, "3,13"], [None, 2, 9.83], [None, "Sum", 12.96]],
            "f",
            F,
        ),
    ],
)
def test_what_is_plain_is_read_alike(content, column, expected, tmp_path):
    for values in by_each_route(saved(tmp_path, content), column):
        assert values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("3.13 / (0.125)", "", "line 2: .*brackets"),
        ("f;g / (3,13);1 / (9,83);2", "f", "line 2: .*brackets"),
        ("#1,3.13 / 2,9.83", "", "line 1: '#1' is not a number"),
        ("Hz / 3,13 / 9,83", "", "--decimal"),
        ("a\tb / 1,250\t2", "a", "--decimal"),
        ("f1,3.13 / f2,9.83 / Total,20", "", "line 3: .*sum up"),
        ("mode,f / 1,3.13 / 2,9.83 / Gesamt,12.96", "f", "line 4: .*sum up"),
        *(
            (f"name,f / A,{bad} / B,4.1 / C,9.8", "f", "row 2")
            for bad in ("3 Hz", "<0.1", "broken")
        ),
        *(
            (f"name,f / A,3.1 / B,4.1 / C,{bad}", c, "[ew] 4")
            for bad in (">9", "no")
            for c in ("f", "")
        ),
        ("name,f / A,3.1 Hz / B,4.1 / C,9.8", "", "line 2"),
        ("f1 3.13 / f2 9.83 Hz / f3 12.1", "", "line 2"),
        ("f1,3.13 / f2,9.83 /  / mode,phi / 1,0.5 / 2,1.0", "", "line 2"),
        ("- 3.13 / - 9.83", "", "line 1"),
        ("mode,f / 1,3.13 / second test / 2,9.83", "f", "line 3"),
        ("mode,f / 1,3.13 Hz / 2,9.83 Hz", "", "line 2: '3.13 Hz'"),
        ([["f"], [3.13], ["=19.66/2"]], "f", "row 3.* '=19.66/2'"),
    ],
)
def test_what_is_doubtful_is_refused_with_a_remedy_of_that_route(
    content, column, message, tmp_path
):
    with pytest.raises(ValueError, match=message) as refusal:
        _read(saved(tmp_path, content), column, None)
    assert "output=" not in str(refusal.value)


@pytest.mark.parametrize("command", [["run", "--quiet"], ["next", "--store=runs.db"]])
def test_a_command_can_be_told_the_decimal_mark(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text("def model(f):\n    raise SystemExit(str(f.tolist()))")
    path = saved(tmp_path, "Hz / 3,13 / 9,83")
    with pytest.raises(SystemExit, match=r"\[3.13, 9.83\]"):
        main([*command, "m.py", f"--data={path}", "--decimal", ","])


@pytest.mark.parametrize(
    "content", ["3.13 / NaN / 9.83", "f / 3.13 / #N/A / 9.83", "a,3.13 / b, / c,9.83"]
)
def test_a_gap_in_the_data_is_left_for_the_model_to_mask(content, tmp_path):
    np.testing.assert_array_equal(_read(saved(tmp_path, content), "", None), [3.13, np.nan, 9.83])


@pytest.mark.parametrize(("shape", "expected"), [((2,), [300, 350]), ((3,), [300, 350, 350])])
def test_earlier_runs_say_whether_a_solvers_last_row_is_a_total(shape, expected, tmp_path):
    for last in (350, 360):
        found = reader.read_numbers(saved(tmp_path, f"in,300 / out,350 / max,{last}"), shape)
        assert found.tolist() == [*expected[:2], last][: len(expected)]


def random_table(rng, folder):
    """A file with the columns k, u and v among others, and their values."""
    values = (rng.normal(size=(rng.integers(2, 6), 3)) * 10.0 ** rng.integers(-3, 6, 3)).round(5)
    separator, decimal = rng.choice([",.", ",,", ";,", ";.", "\t.", "\t,", "|.", "x."])
    form = rng.choice(["{:.5f}", "{:,.5f}", "{:.12E}"])
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    text = (lambda v: float(v)) if separator == "x" else lambda v: form.format(v).translate(marks)
    label, unit = rng.choice(["", "Test {}", "#{}"]), rng.choice(["", " (mm)", " [1/s]"])
    rows = [[name + unit for name in "kuv"], *([*map(text, row)] for row in values)]
    if label:
        rows = [[label.format(i) if i else "test", *row] for i, row in enumerate(rows)]
    if rng.integers(2):
        rows = [
            [*row, rng.choice(["", "ok", "a, b; c"]) if i else "notes"]
            for i, row in enumerate(rows)
        ]
    units = [*[""] * bool(label), "kN/m", "1/s", "-", ""][: len(rows[0])]
    rows[1:1] = [units] * rng.integers(2)
    rows = [["Frame 3, at 12.5 kN"], []] * rng.integers(2) + rows + [[]] * rng.integers(2)
    if separator == "x":
        return saved(
            folder, [[str(c) if isinstance(c, str) else c for c in r] for r in rows]
        ), values
    quoting, end = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n", "\r"])
    csv.writer(
        out := io.StringIO(), delimiter=separator, quoting=int(quoting), lineterminator=end
    ).writerows(rows)
    (path := folder / "t.csv").write_bytes(
        out.getvalue().encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"]))
    )
    return path, values


def test_random_tables_in_random_dialects_come_back(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(200):
        path, values = random_table(rng, tmp_path)
        rows = reader.read_table(path, ["k"], None)
        headings = [name for name in rows[0] if name[0] in "kuv"]
        by_hand = [[row[name].value for name in headings] for row in rows]
        for found in (by_hand, *by_each_route(path)):
            np.testing.assert_array_equal(found, values, path.read_bytes())
        for found in by_each_route(path, "u"):
            np.testing.assert_array_equal(found, values[:, 1], path.read_bytes())


SHELL = """*NODE, NSET=NALL
1,0,0,0
2,1,0,0
3,1,1,0
4,0,1,0
*ELEMENT, TYPE=S4, ELSET=EALL
1,1,2,3,4
*NSET, NSET=TIP
2,3
*NSET, NSET=ROOT
1,4
*MATERIAL, NAME=STEEL
*ELASTIC
1000,0
*SHELL SECTION, ELSET=EALL, MATERIAL=STEEL
0.1
*BOUNDARY
ROOT,1,6
*STEP
*STATIC
*CLOAD
TIP,1,{{ load / 2 }}
*NODE PRINT, NSET=TIP
U, RF
*EL PRINT, ELSET=EALL
S
*END STEP
"""


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_a_shell_in_tension_as_calculix_writes_it():
    def read(**options):
        deck = {"job.inp": SHELL}
        return bupdate.ExternalSolver(["ccx", "-i", "job"], deck, "job.dat", **options)(load=1.5)

    np.testing.assert_allclose(read(block="stresses", columns=["sxx"]), [15] * 8, 1e-5)
    np.testing.assert_allclose(read(block="displacements", columns=["vx"]), [0.015] * 2, 1e-5)
    both = read(block=["displacements", "forces"], columns=["vx", "fx"])
    np.testing.assert_allclose(both, [0.015, 0.015, 0.75, 0.75], 1e-5)
    assert read(block=["forces", "displacements"]).shape == (4, 4)
