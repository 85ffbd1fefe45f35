import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bupdate import SimulatorError
from bupdate.tables import reader

TABLE = [[1.5, -2000.0], [0.25, 1e-100]]
PLAIN = "1.5 -2000\n0.25 1e-100\n"


def read(folder, content, shape=None, **selection):
    path = folder / "out.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader.read_numbers(path, shape, reader.Selection(**selection))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.strip(),
        *(PLAIN.replace(" ", separator) for separator in ("\t", ",", ", ", ";", "   ")),
        *(PLAIN.replace("\n", newline) for newline in ("\r\n", "\r", ",\n", "\n\n \n")),
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        "Résultats, 4 modes, 2026-01-02\n".encode("cp1252") + PLAIN.encode(),
        "  0.15D+01 -2.0d3\n  .25  1.0-100\n",
        " 1.500E+00-2.000E+03\n 2.500E-01 1.000-100\n",
        '"t [s]","u1"\n-,-\n"1.5","-2000"\n,\n"0.25","1e-100"\n',
        "# made by v2.1\n** 3.0 4.0\n-----\nStep 1\n"
        "1.5 \u22122000 ! first\n% 1 2\n0.25 1e-100\nEND\n\x1a",
        "[[1.5, -2000.0],\n [0.25, 1e-100]]",
    ],
)
def test_forms_that_people_and_solvers_write(content, tmp_path):
    assert read(tmp_path, content).tolist() == TABLE


@pytest.mark.parametrize("content", ["1\n2\n3\n", "1,2,3", "f\n1.\n2.\n3.\n"])
def test_one_row_or_column_is_a_vector(content, tmp_path):
    assert read(tmp_path, content).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("", 1, "empty"),
        ("title\nno results\n", 2, "empty"),
        ("f\n3,13\n9,83\n", 2, "decimal comma"),
        ("1.0 2.0\n1,5 2\n", 2, "decimal comma"),
        ("1,234.5\n2,345.5\n", 1, "thousands"),
        ("1\xa0234.5\n", 1, "thousands"),
        ("1.0 2.0\n3.0\n", 2, "cut short"),
        ("1.250E+03\n2.500E+0", 2, "cut short"),
        ("1.250\n2.500\n3.1", 3, "cut short"),
        ("1.0\n2.5E", 2, "not a number"),
        ("1.0\n2.0\n\0\0\0", 3, "cut short"),
        ("1.0,,3.0\n", 1, "empty field"),
        ("1.0,2.0,\n,2.0,3.0\n", 1, "empty field"),
        ("1.0\nNaN\n", 2, "missing"),
        ("********\n1.0\n", 1, "overflowed"),
        ("1.0\n#N/A\n2.0\n", 2, "missing"),
        ("3.13 Hz\n9.83\n", 1, "not a number"),
        ("x 2.0\n1.0 2.0\n", 1, "not a number"),
        ("a,b\nabout 1.0,2.0\n1.0,2.0\n", 2, "not a number"),
        ("1.0 2.0\n2 oops\n", 2, "not a number"),
        ("1e999\n", 1, "too large"),
        ("3.13\nFAILED\n15.2\n", 2, "not a number"),
        ("3.13\nunstable\n15.2\n", 2, "not a number"),
        ("f\n3.13\n9.83\nunstable\n15.2\n", 4, "not a number"),
        ("FAILED\n3.13\n15.2\n", 1, "not a number"),
        ("3.13\n15.2\nnot converged\n", 3, "not a number"),
        ('3.13\n""\n15.2\n', 2, "missing"),
        ("1 diverged\n2 9.83\n3 15.2\n", 1, "not a number"),
        ("3.13 1E 15.2\n", 1, "not a number"),
        ("1_000 2\n", 1, "not a number"),
        ("1 unstable\n2 9.83\n3 15.2\n", 1, "not a number"),
        (f"3.13\n{'*' * 26}\n15.2\n", 2, "overflowed"),
        (f"{'*' * 26}\n15.2\n", 1, "overflowed"),
        (f"15.2\n{'*' * 26}\n", 2, "overflowed"),
        ("1.0 2.0\n*******3.5\n", 2, "overflowed"),
        ("1.5\t\t2.5\n3.5\t4.5\t\n", 1, "empty field"),
        ("a,b,c\n1.5,2.5,\n", 2, "empty field"),
        ("1.5 % 2.5 %\n", 1, "unit"),
        ("0\n3.13\n9.83\n", 1, "pandas"),
        ("0,1\n3.13,9.83\n", 1, "pandas"),
        ("1.250;3\n", 1, "thousands"),
        ("f1 = 3.13\nf2 = NaN\n", 2, "not a number"),
        ("f1 = 3.13\nf2 =\n", 2, "not a number"),
        ("f1,3.13\nf2,\n", 2, "not a number"),
        ("1.23 fn_1\nfail fn_2\n", 2, "not a number"),
        ("1.23 fn_1\noops\n4.5 fn_3\n", 2, "not a number"),
    ],
)
def test_what_is_doubtful_is_named_by_file_and_line(content, line, cause, tmp_path):
    with pytest.raises(SimulatorError, match=rf"out\.txt, line {line}: .*{cause}"):
        read(tmp_path, content)


CALCULIX = """
     E I G E N V A L U E   O U T P U T

 MODE NO    EIGENVALUE                       FREQUENCY
                           (RAD/TIME)      (CYCLES/TIME     (RAD/TIME)

      1   0.2162E+04   0.4650E+02   0.7400E+01   0.0000E+00
      2   0.3383E+05   0.1839E+03   0.2927E+02   0.0000E+00

 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

         7  1.000000E-03 -2.000000E-03  0.000000E+00

 total force (fx,fy,fz) for set ROOT and time  0.1000000E+01

        5.000000E+00  6.000000E+00  7.000000E+00
"""
ANSYS = """ PRINT U    NODAL SOLUTION PER NODE
  LOAD STEP=     1  SUBSTEP=     1
   TIME=    1.0000      LOAD CASE=   0

    NODE       UX           UY
       1  0.10000E-02-0.20000E-02
       2  0.30000E-02 0.40000E-02

 MAXIMUM ABSOLUTE VALUES
 NODE          2            2
 VALUE   0.30000E-02  0.40000E-02
"""


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1.5e-05 2.5", {}, [1.5e-5, 2.5]),
        ("1.5e-05\n2.5", {}, [1.5e-5, 2.5]),
        ("# Time U\n0.1 (0.1 -0.02 0)\n", {}, [0.1, 0.1, -0.02, 0]),
        ("1.23 response_fn_1\n-4e-2 response_fn_2\n", {}, [1.23, -0.04]),
        ("1.23 response_fn_1\n4 response_fn_2\n", {"columns": ("response_fn_2",)}, [4]),
        ("Run 12\nf1 = 3.13 Hz\nf(2)=9, f3 = 15.2\nmode 4: 20.1\n", {}, [3.13, 9, 15.2, 20.1]),
        ("solver = sparse\nf1 = 3.13\nf2 = 9.83\n", {"columns": ("f2", "f1")}, [9.83, 3.13]),
        ("name,value\nf1,3.13\nf2,9\n", {}, [3.13, 9]),
        ("name,low,high\nf1,3.13,4\nf2,9,10\n", {"columns": ("high",)}, [4, 10]),
        ("f1 = 3,13\n", {}, [3.13]),
        ("f1;3,13\n", {}, [3.13]),
        ("1;3,13;0,02\n", {}, [1, 3.13, 0.02]),
        ("1.234,5;1,250\n", {}, [1234.5, 1.25]),
        ("1 234,5;2\n", {}, [1234.5, 2]),
        ("3,13\t1,5E-03\n", {}, [3.13, 1.5e-3]),
        ('"3,13","9,83"\n', {}, [3.13, 9.83]),
        ('"1,234.5","2.5"\n', {}, [1234.5, 2.5]),
        ("step,n\n1,5\n", {}, [1, 5]),
        ("step,value\n1,234.5\n", {}, [1, 234.5]),
        ("3,13\n", {"decimal": ","}, [3.13]),
        ("3,13\n", {"decimal": "."}, [3, 13]),
        ("1.250;3\n", {"decimal": ","}, [1250, 3]),
        ("1.250;3\n", {"shape": (2,)}, [1.25, 3]),
        ("1,234.5\n", {"shape": (2,)}, [1, 234.5]),
        ("1,234.5\n", {"shape": (1,)}, [1234.5]),
        ("0\n3.13\n", {"shape": (2,)}, [0, 3.13]),
        ("0\n3.13\n", {"header": True}, [3.13]),
        (",0\n0,3.13\n1,9.83\n", {"columns": (1,)}, [3.13, 9.83]),
        ("123.456789.012\n", {}, [123.456, 789.012]),
        ("t u\n1 2.5\n2 3.5\nMinimum 2.5\nMaximum 3.5\n", {"columns": ("u",)}, [2.5, 3.5]),
        ("Step 1\n1.0 2.0\nStep 2\n3.0 4.0\n", {}, [[1, 2], [3, 4]]),
        ("Step 1\n1.0 2.0\nStep 2\n3.0 4.0\n", {"block": "step 2"}, [3, 4]),
        (f"{'*' * 30}\nResults\n{'*' * 30}\n3.13\n", {}, [3.13]),
        (ANSYS, {"columns": ("UY",)}, [-0.002, 0.004]),
        (CALCULIX, {"block": "eigenvalue output", "columns": (3,)}, [7.4, 29.27]),
        (CALCULIX, {"block": "displacements", "columns": ("vy", "vx")}, [-0.002, 0.001]),
        (CALCULIX[CALCULIX.index(" disp") :], {}, [7, 0.001, -0.002, 0, 5, 6, 7]),
    ],
)
def test_what_solvers_and_spreadsheets_write(content, options, expected, tmp_path):
    assert read(tmp_path, content, **options).tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [({"block": "stresses"}, "total force"), ({"block": "force", "columns": ("mx",)}, "'fz'")],
)
def test_a_name_that_is_not_there_lists_those_that_are(options, message, tmp_path):
    with pytest.raises(SimulatorError, match=message):
        read(tmp_path, CALCULIX, **options)


FORMATS = ["{!r}", "{:g}", "{:.3f}", "{:.0f}", "{:12.5E}"]
STYLES = {
    "plain": lambda row, cells: " ".join(cells),
    "tabs": lambda row, cells: "\t".join(cells),
    "commas": lambda row, cells: ",".join(cells),
    "semicolons": lambda row, cells: ";".join(cells),
    "decimal commas": lambda row, cells: ";".join(cells).replace(".", ","),
    "vectors": lambda row, cells: f"({' '.join(cells)})",
    "assigned": lambda row, cells: f"f{row} = {' '.join(cells)}",
    "labelled": lambda row, cells: f"f{row}," + ",".join(cells),
    "dakota": lambda row, cells: f"{' '.join(cells)} fn_{row}",
}


def random_file(rng):
    """Its lines, and the table that they hold."""
    shape, form = rng.integers(1, 5, 2), rng.choice(FORMATS)
    sizes = rng.choice([0, 1e-6, 1, 1, 100, 1000, 1e7], shape)
    table = np.where(rng.random(shape) < 0.3, np.round, np.positive)
    values = [[f(v) for f, v in zip(*row)] for row in zip(table, sizes * rng.normal(size=shape))]
    cells, style = [[form.format(float(v)) for v in row] for row in values], rng.choice([*STYLES])
    style = "plain" if shape[1] == 1 and style == "decimal commas" else style  # it needs decimal=
    lines = [STYLES[style](i, row) for i, row in enumerate(cells)]
    table = np.array(cells, float)
    return lines, table.ravel() if 1 in shape else table


@pytest.mark.slow
def test_no_digits_get_a_file_refused_or_misread(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(3000):
        lines, table = random_file(rng)
        content = rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n"])
        np.testing.assert_array_equal(read(tmp_path, content, table.shape), table, content)
        with contextlib.suppress(reader.FormatError):  # a first run may need to be told
            np.testing.assert_array_equal(read(tmp_path, content), table, content)


@pytest.mark.slow
def test_no_damage_crashes_the_reader_or_passes_in_silence(tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(3000):
        lines, table = random_file(rng)
        row = rng.integers(len(lines))
        spans = [
            found.span()
            for found in re.finditer(r"(?<![\w.,])-?\d[\d.]*(e\S\d+)?", lines[row], re.I)
        ]
        start, end = spans[rng.integers(len(spans))] if spans else (len(lines[row]) - 1, None)
        damage = rng.choice(["NaN", "-inf", "FAILED", "*" * 8, "*" * 26, "#DIV/0!", "1.#QNAN"])
        lines[row] = lines[row][:start] + damage + lines[row][end or len(lines[row]) :]
        with pytest.raises(SimulatorError, match=r"line \d"):
            print(lines, read(tmp_path, "\n".join(lines) + "\n"), table)
        noise = "".join(rng.choice([*'0123456789.,;e-+ \t\n\n"=:()*#%fé'], rng.integers(30)))
        with contextlib.suppress(SimulatorError):
            assert np.isfinite(read(tmp_path, noise, columns=[(), ("f",), (0,)][row % 3])).all()


def test_a_changed_length(tmp_path):
    with pytest.raises(SimulatorError, match=r"line 2: .*\(2,\).*\(3,\)"):
        read(tmp_path, "1.0\n2.0\n", shape=(3,))


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(reader.MOST_BYTES + 1)
    with pytest.raises(SimulatorError, match="limit is 64 MiB"):
        reader.read_numbers(tmp_path / "big")


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([" ", "\t", ", ", ",", ";", "\n"]),
)
def test_every_digit_comes_back(tmp_path_factory, values, separator):
    content = separator.join(f"{value:.17e}" for value in values) + "\n"
    np.testing.assert_array_equal(read(tmp_path_factory.getbasetemp(), content), values)
